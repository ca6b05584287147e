"""Find the code that must not run in a recording, because no stand-in could hold it back."""

import dis
import functools
import itertools
import types

_SKIPPED = ("NOP", "NOT_TAKEN", "EXTENDED_ARG")


@functools.lru_cache(4096)
def reason_to_refuse(code: types.CodeType) -> str | None:
    """Return why the code, or a function within it, cannot be recorded, or None if it can.

    A recording stops by a BaseException, and that name means Exception in it. So only a bare
    `except`, or a `finally` that jumps out, could catch the stop and then try again for ever.
    """
    place = f"{code.co_filename}, line {code.co_firstlineno}"
    names = set(code.co_names)
    if _may_swallow_abort(code):
        return f"{place}: it has a bare `except:`, or a `finally` that jumps out"
    if "tofile" in names or ("dump" in names and names.isdisjoint({"json", "pickle"})):
        return f"{place}: it writes an array to a file"
    if not names.isdisjoint({"random_point", "random_tangent_vector"}):
        return f"{place}: it draws random points"
    inner = (constant for constant in code.co_consts if type(constant) is types.CodeType)
    return next(filter(None, map(reason_to_refuse, inner)), None)


def _may_swallow_abort(code: types.CodeType) -> bool:
    """Say whether some path from a handler's start ends the handling without a test of the type."""
    if not code.co_exceptiontable:
        return False
    steps = [step for step in dis.get_instructions(code) if step.opname not in _SKIPPED]
    following = {a.offset: b.offset for a, b in itertools.pairwise(steps)}
    by_offset = {step.offset: step for step in steps}
    # Each entry is an instruction's offset, and the name of the instruction before it.
    waiting = [(following[step.offset], "") for step in steps if step.opname == "PUSH_EXC_INFO"]
    seen = set()
    while waiting:
        offset, previous = waiting.pop()
        step = by_offset.get(offset) or next(later for later in steps if later.offset > offset)
        if step.offset in seen or step.opname in ("RERAISE", "RAISE_VARARGS", "WITH_EXCEPT_START"):
            continue
        if step.opname == "POP_EXCEPT":
            return True
        seen.add(step.offset)
        if step.opcode in dis.hasjrel:
            waiting.append((step.argval, ""))
        falls_through = not step.opname.startswith(("JUMP", "RETURN"))
        # The body of `except SomeType:` is left out, because no type there matches an Abort.
        if falls_through and previous != "CHECK_EXC_MATCH" and step.offset in following:
            waiting.append((following[step.offset], step.opname))
    return False
