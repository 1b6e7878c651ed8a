"""The stages that a run goes through: train, export, verify and report."""
