"""The float network: what ONNX is lowered to, what the rewrites change and the quantizer reads."""
