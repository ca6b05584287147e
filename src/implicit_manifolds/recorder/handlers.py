"""Keep the user's exception handlers from catching the end of a recording."""

import dis
import functools
import itertools
import types

_SKIPPED = ("NOP", "NOT_TAKEN", "EXTENDED_ARG")


@functools.lru_cache(4096)
def without_catch_all(code: types.CodeType) -> types.CodeType:
    """Return the code, with no handlers in any function of it that could catch anything.

    The stop is a BaseException, and that name means Exception in a recording. So only a bare
    `except`, or a `finally` that jumps out, could catch it and then try again for ever.
    """
    inner = [without_catch_all(c) if type(c) is types.CodeType else c for c in code.co_consts]
    if any(new is not old for new, old in zip(inner, code.co_consts, strict=True)):
        code = code.replace(co_consts=tuple(inner))
    has_catch_all = code.co_exceptiontable and _catches_all(code)
    return code.replace(co_exceptiontable=b"") if has_catch_all else code


def _catches_all(code: types.CodeType) -> bool:
    """Say whether some path from a handler's start ends the handling without a test of the type."""
    steps = [each for each in dis.get_instructions(code) if each.opname not in _SKIPPED]
    following = {a.offset: b.offset for a, b in itertools.pairwise(steps)}
    by_offset = {each.offset: each for each in steps}
    waiting = [(following[each.offset], "") for each in steps if each.opname == "PUSH_EXC_INFO"]
    seen = set()
    while waiting:
        offset, before = waiting.pop()
        step = by_offset.get(offset) or next(each for each in steps if each.offset > offset)
        if step.offset in seen or step.opname in ("RERAISE", "RAISE_VARARGS", "WITH_EXCEPT_START"):
            continue
        if step.opname == "POP_EXCEPT":
            return True
        seen.add(step.offset)
        if step.opcode in dis.hasjrel:
            waiting.append((step.argval, ""))
        goes_on = not step.opname.startswith(("JUMP", "RETURN")) and before != "CHECK_EXC_MATCH"
        if goes_on and step.offset in following:
            waiting.append((following[step.offset], step.opname))
    return False
