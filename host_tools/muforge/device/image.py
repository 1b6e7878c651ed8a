"""What a linked firmware image says about itself."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple


class Symbol(NamedTuple):
    address: int
    size: int


@dataclass(frozen=True)
class Image:
    """A built image. `flash_bytes` and `static_bytes` are the model's, without the harness."""

    elf: Path
    digest: int
    flash_bytes: int
    static_bytes: int
    reset_vector: bytes
    code: Symbol  # where the model's code and constants lie
    symbols: dict[str, Symbol]
    functions: list[tuple[str, Symbol]]

    def place(self, address: int) -> str:
        """Name an address in the code, as "conv+0x1c (0x080004fc)"."""
        address &= ~1  # bit 0 of a code address only marks Thumb state
        for name, (start, size) in self.functions:
            if 0 <= (offset := address - (start & ~1)) < size:
                return f"{name}+{offset:#x} ({address:#010x})"
        return f"{address:#010x}"


def read_image(elf: Path, digest: int) -> Image:
    """Read the sizes and symbols of an image that was linked by image.ld."""
    from elftools.elf.elffile import ELFFile

    with elf.open("rb") as stream:
        file: Any = ELFFile(stream)
        sections = {section.name: section for section in file.iter_sections()}
        symbols, functions = {}, []
        for entry in sections[".symtab"].iter_symbols():
            symbols[entry.name] = symbol = Symbol(entry["st_value"], entry["st_size"])
            if entry["st_info"]["type"] == "STT_FUNC":
                functions.append((entry.name, symbol))
        code, data, bss = (
            sections[name]["sh_size"] if name in sections else 0
            for name in (".model", ".model_data", ".model_bss")
        )
        return Image(
            elf=elf,
            digest=digest,
            flash_bytes=code + data,
            static_bytes=data + bss,
            reset_vector=sections[".vectors"].data()[:8],
            code=Symbol(sections[".model"]["sh_addr"], code),
            symbols=symbols,
            functions=functions,
        )
