"""The cycles that Cortex-M4 instructions take at zero wait states.

The counts are those of the Cortex-M4 Technical Reference Manual, sections 3.3 and 7.2. Where they
depend on data, a division takes the middle of its range, and an instruction in an IT block counts
as executed. What misaligned accesses add is counted apart.
"""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

_CONDITION = "(?:eq|ne|cs|cc|mi|pl|vs|vc|hi|ls|ge|lt|gt|le)?"


class Kind(Enum):
    LOAD = auto()
    STORE = auto()
    PAIR = auto()
    MULTIPLE = auto()
    BRANCH = auto()
    TABLE_BRANCH = auto()
    IF_THEN = auto()
    COMPARE = auto()
    DIVIDE = auto()
    FLOAT = auto()
    FLOAT_ACCUMULATE = auto()
    FLOAT_DIVIDE = auto()
    OTHER = auto()


_MNEMONICS = {
    Kind.LOAD: "v?ldr(?:s?b|s?h)?",
    Kind.STORE: "v?str[bh]?",
    Kind.PAIR: "ldrd|strd",
    Kind.MULTIPLE: "v?(?:ldm|stm)(?:ia|db)?|v?push|v?pop",
    Kind.BRANCH: "bl?x?|cbn?z",
    Kind.TABLE_BRANCH: "tb[bh]",
    Kind.IF_THEN: "it[te]*",
    Kind.COMPARE: "cmp|cmn|tst|teq",
    Kind.DIVIDE: "[su]div",
    Kind.FLOAT: "vadd|vsub|vn?mul|vcvt[rbt]?",
    Kind.FLOAT_ACCUMULATE: "vn?ml[as]|vfn?m[as]",
    Kind.FLOAT_DIVIDE: "vdiv|vsqrt",
}
_KIND = re.compile("|".join(f"(?P<{k.name}>{text}){_CONDITION}" for k, text in _MNEMONICS.items()))
_CYCLES = {
    Kind.PAIR: 3,
    Kind.TABLE_BRANCH: 3,
    Kind.DIVIDE: 7,
    Kind.FLOAT_ACCUMULATE: 3,
    Kind.FLOAT_DIVIDE: 14,
}
_TRANSFERS = {Kind.LOAD, Kind.STORE, Kind.PAIR, Kind.MULTIPLE}
_FLOAT_ARITHMETIC = {Kind.FLOAT, Kind.FLOAT_ACCUMULATE, Kind.FLOAT_DIVIDE}
_REGISTER = re.compile(r"\b(?:[rsd]\d+|sp|lr|pc)\b")
_LISTED = re.compile(r"^ *([0-9a-f]+):\t([0-9a-f ]+)\t([a-z]\w*)\S*\t?([^@;<\n]*)", re.MULTILINE)


@dataclass(frozen=True)
class Instruction:
    """A line of a disassembly. The mnemonic has no suffix such as `.w` or `.f32`."""

    address: int
    size: int
    mnemonic: str
    operands: str

    @cached_property
    def kind(self) -> Kind:
        match = _KIND.fullmatch(self.mnemonic)
        return Kind[match.lastgroup] if match and match.lastgroup else Kind.OTHER

    @cached_property
    def registers(self) -> list[str]:
        return _REGISTER.findall(self.operands)

    @cached_property
    def address_registers(self) -> list[str]:
        """The base, and any index, of a load or store of one or two registers."""
        return _REGISTER.findall(self.operands.partition("[")[2])

    @cached_property
    def listed_words(self) -> int:
        """How many words a load or store of a list of registers moves."""
        words = 0
        for item in self.operands.partition("{")[2].rstrip("}").split(", "):
            first, _, last = item.partition("-")
            count = int(last[1:]) - int(first[1:]) + 1 if last else 1
            words += 2 * count if first.startswith("d") else count
        return words

    @cached_property
    def jumps(self) -> bool:
        """Whether it may go on elsewhere than at the next instruction."""
        if self.kind is Kind.MULTIPLE:
            return "pc" in self.registers
        return self.kind in (Kind.BRANCH, Kind.TABLE_BRANCH) or self.registers[:1] == ["pc"]


def parse_listing(listing: str) -> dict[int, Instruction]:
    """Return the instructions, by address, that `objdump -d -M reg-names-std` printed."""
    instructions = (
        Instruction(int(address, 16), len(code.replace(" ", "")) // 2, mnemonic, operands.strip())
        for address, code, mnemonic, operands in _LISTED.findall(listing)
    )
    return {instruction.address: instruction for instruction in instructions}


def cycles_after(previous: Instruction | None, current: Instruction) -> int:
    """Return the cycles from the end of one instruction to that of the next.

    `previous` is None after a jump.
    """
    cycles = _cycles_alone(current)
    if previous is None:
        return cycles
    result = previous.registers[0] if previous.registers else ""
    needs_result = result in current.address_registers
    if previous.kind is Kind.LOAD and current.kind in (Kind.LOAD, Kind.STORE):
        # Its address goes out while the load's data comes in, if it does not depend on that.
        overlaps = not needs_result and not current.jumps
        return max(cycles - 1, 1) if overlaps else cycles
    if current.kind is Kind.IF_THEN and previous.size == 2:
        return 0  # folded into the instruction before
    if needs_result and previous.kind not in (*_TRANSFERS, Kind.COMPARE, Kind.BRANCH):
        return cycles + 1
    if previous.kind in _FLOAT_ARITHMETIC:
        sources = current.registers[0 if current.kind is Kind.STORE else 1 :]
        return cycles + (result in sources)
    return cycles


def refill_cycles(jump: Instruction, target: Instruction | None) -> int:
    """Return the cycles that the pipeline loses when a jump is taken."""
    if jump.kind in (*_TRANSFERS, Kind.TABLE_BRANCH):
        return 3
    from_register = jump.kind is not Kind.BRANCH or jump.mnemonic.startswith(("bx", "blx"))
    straddles_words = target is not None and target.size == 4 and target.address % 4 != 0
    return 1 + from_register + straddles_words


def _cycles_alone(instruction: Instruction) -> int:
    kind, operands = instruction.kind, instruction.operands
    if kind is Kind.MULTIPLE:
        return 1 + instruction.listed_words
    if kind is Kind.LOAD:
        return 3 if operands.startswith("d") else 2
    if kind is Kind.STORE:
        buffered = operands[0] not in "sd" and len(instruction.address_registers) == 1
        return 1 if buffered else 2
    if instruction.mnemonic.startswith("vmov") and len(instruction.registers) > 2:
        return 2
    return _CYCLES.get(kind, 1)
