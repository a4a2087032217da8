"""Setting one key in a pickled dict, without unpickling it.

``archive.py`` uses this. The instructions that make the dict's other values stay, so no object's code is run and every
tensor keeps the device that the pickle names for it.
"""

import io
import pickle
import pickletools
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

_PROTOCOL = 2  # That of `torch.save`, and the only one that `weights_only=True` reads.
_PUTS = {"PUT", "BINPUT", "LONG_BINPUT", "MEMOIZE"}
_GETS = {"GET", "BINGET", "LONG_BINGET"}


@dataclass(slots=True)
class _Instruction:
    """One step of a pickle.

    Attributes:
        source: For a step that fetches a value from the memo, the number of the step that made the value.
    """

    opcode: pickletools.OpcodeInfo
    argument: Any
    code: bytes
    source: int | None = None

    @property
    def is_text(self) -> bool:
        return self.opcode.stack_after == [pickletools.pyunicode]


def with_entry(pickled: bytes, key: str, value: object) -> bytes:
    """Give the pickle of a dict with ``key`` set to a plain value, and without what the key held before."""
    instructions = _parse(pickled)
    for item in list(_items(instructions)):
        if _text(instructions, item.start) == key:
            _erase(instructions, item)
    kept = b"".join(instruction.code for instruction in instructions[:-1])
    return kept + _code_of(key) + _code_of(value) + pickle.SETITEM + pickle.STOP


def _code_of(value: object) -> bytes:
    """Give the instructions that put ``value`` on the stack."""
    buffer = io.BytesIO()
    pickler = pickle.Pickler(buffer, protocol=_PROTOCOL)
    pickler.fast = True  # It leaves the memo alone.
    pickler.dump(value)
    return buffer.getvalue().removeprefix(pickle.PROTO + bytes([_PROTOCOL])).removesuffix(pickle.STOP)


def _parse(pickled: bytes) -> list[_Instruction]:
    """Split a pickle into steps that stay valid when others are erased: without frames, and with numbered memos."""
    instructions: list[_Instruction] = []
    memo: dict[int, int] = {}
    stream = io.BytesIO(pickled)
    for opcode, argument, start in pickletools.genops(stream):
        if opcode.name == "FRAME":
            continue
        instruction = _Instruction(opcode, argument, pickled[start : stream.tell()])
        if opcode.name == "MEMOIZE":
            instruction.argument = len(memo)
            instruction.code = pickle.LONG_BINPUT + struct.pack("<I", len(memo))
        if opcode.name in _PUTS:
            memo[instruction.argument] = len(instructions) - 1
        elif opcode.name in _GETS:
            instruction.source = memo[instruction.argument]
        instructions.append(instruction)
    return instructions


def _items(instructions: list[_Instruction]) -> Iterator[range]:
    """Give the steps of each key of the outermost dict with its value, by following the unpickler's stack."""
    stack: list[int] = []  # For each value, the step at which its making starts.
    marks: list[int] = []  # For each open mark, its place on the stack.
    for step, instruction in enumerate(instructions):
        opcode = instruction.opcode
        depth = len(stack) - len(opcode.stack_before)
        if pickletools.markobject in opcode.stack_before:
            depth = marks.pop() - opcode.stack_before.index(pickletools.markobject)
        taken = stack[depth:]
        del stack[depth:]
        if opcode.name == "MARK":
            marks.append(depth)
        elif opcode.name == "SETITEM" and depth == 0:
            yield range(taken[1], step + 1)
        elif opcode.name == "SETITEMS" and depth == 0:
            key_starts = taken[2::2]  # The dict and the mark come first.
            yield from map(range, key_starts, [*key_starts[1:], step])
        stack += [min(taken, default=step)] * len(opcode.stack_after)


def _text(instructions: list[_Instruction], step: int) -> str | None:
    """Give the string that a step makes or fetches, if it is one."""
    instruction = instructions[step]
    if instruction.source is not None:
        instruction = instructions[instruction.source]
    return instruction.argument if instruction.is_text else None


def _erase(instructions: list[_Instruction], item: range) -> None:
    """Erase an item, and spell out the strings that later steps fetch from it.

    An item stays if another value of the dict shares a container with it. The added item then overrides it.
    """
    fetches = [step for step in range(item.stop, len(instructions)) if _fetches_from(instructions[step], item)]
    if any(_text(instructions, step) is None for step in fetches):
        return
    for step in fetches:
        instructions[step].code = _code_of(_text(instructions, step))
    for step in item:
        instructions[step].code = b""


def _fetches_from(instruction: _Instruction, item: range) -> bool:
    return instruction.source is not None and instruction.source in item
