"""Binary files, .sol files and the command's options, against IPOPT's.

files/binary.nl is files/text.nl as AMPL's solver library rewrites it. IPOPT 3.14 wrote the .sol
files.
"""

import re
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from implicit_manifolds.interfaces.ampl.command import main
from implicit_manifolds.interfaces.ampl.reader import NlError, read_nl
from implicit_manifolds.interfaces.ampl.settings import read_settings

FILES = Path(__file__).parent / "files"
ANSWER = [1.8315595, 0.25]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in ("text.nl", "binary.nl"):
        shutil.copy(FILES / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def text_sol(content):
    """Return the numbers after the message, and the suffixes."""
    main_part, *suffixes = content.decode().partition("Options\n")[2].split("suffix ")
    numbers = [float(word) for word in main_part.replace("objno", "").split()]
    return numbers, {each.split()[5]: list(map(float, each.split()[6:])) for each in suffixes}


def binary_sol(content):
    assert content.startswith(b"\x06\0\0\0binary\x06\0\0\0")
    rest = content[content.index(b"\0" * 8 + b"'\0\0\0Options") + 19 :]
    layout = "<8idi" + "i2di" * 2 + "4i"
    numbers, suffixes = struct.unpack_from(layout, rest), {}
    for part in rest[struct.calcsize(layout) :].split(b"\nSuffix\n")[1:]:
        head = struct.unpack_from("<4i13s", part)
        suffixes[head[4]] = [*head[:4], *struct.unpack_from("<" + "id" * head[1] + "i", part, 29)]
    return numbers, suffixes


@pytest.mark.parametrize(("name", "parsed"), [("text", text_sol), ("binary", binary_sol)])
def test_a_sol_file_is_ipopts(folder, name, parsed):
    assert main([name, "-AMPL"]) == 0
    ours, theirs = (parsed((each / f"{name}.sol").read_bytes()) for each in (folder, FILES))
    assert_allclose(ours[0], theirs[0], rtol=1e-6, atol=1e-7)
    assert ours[1].keys() == theirs[1].keys()
    for suffix, numbers in theirs[1].items():
        assert_allclose(ours[1][suffix], numbers, atol=1e-6)


def test_both_formats_give_one_model():
    text, binary = (read_nl((FILES / name).read_bytes()) for name in ("text.nl", "binary.nl"))
    x = np.array([0.3, 1.7])
    for model in (text, binary):
        shared = x[0] * x[1] + x[1] / 2
        assert_allclose(model.rows.at(x).values, [x @ x + shared, x[0] - x[1]])
        assert_allclose(
            model.cost.at(x).values, (x[0] - 3.25) ** 2 + np.exp(-shared / 2) + x[1] / 8
        )
        assert_allclose([model.start, model.duals], [[0.5, 0.25], [-1, 0]])
        assert_allclose(model.suffixes["ipopt_zL_in"], [0.5, 0])
        assert model.header.vbtol == 1e-6


@pytest.mark.parametrize(
    ("letter", "order", "opcode"), [("b", "<", "i"), ("b", ">", "i"), ("z", "<", "h")]
)
def test_byte_orders_and_short_numbers(letter, order, opcode):
    """The cost is -3 x + 70000."""
    header = f"{letter}3 1 1 0\n1 0 1 0 0\n0 1\n0 0\n0 1 0\n0 0 {' <>'.index(order)} 1\n"
    header += "0 0 0 0 0\n0 0\n0 0\n0 0 0 0 0\n"
    layout = f"{order}ciic{opcode}c{opcode}chcicicc"
    fields = b"O", 0, 0, b"o", 0, b"o", 2, b"s", -3, b"v", 0, b"l", 70_000, b"b", b"3"
    model = read_nl(header.encode() + struct.pack(layout, *fields))
    assert model.cost.at(np.array([2.0])).values == [69_994]


def test_any_cut_of_a_binary_file_is_noticed():
    content = (FILES / "binary.nl").read_bytes()
    for length in range(len(content)):
        with pytest.raises(NlError, match=r"^(line|byte) \d+: [^\n]+$"):
            read_nl(content[:length])


def test_the_flags_that_ask_for_a_solution(folder, capsys):
    sol = folder / "text.sol"
    for arguments, is_written in ((["-s"], True), (["wantsol=1"], True), (["wantsol=14"], False)):
        sol.unlink(missing_ok=True)
        capsys.readouterr()
        assert main(["text", *arguments]) == 0
        assert sol.exists() == is_written
    shown = capsys.readouterr().out
    assert_allclose(list(map(float, re.findall(r"_svar\[\d] +(\S+)", shown))), ANSWER, rtol=1e-6)
    assert "_scon[1]    -0.74883" in shown
    assert "Objective" not in shown
    assert main(["text", "wantsol=yes"]) == 2


def test_the_flags_that_ask_for_help(capsys):
    assert main(["-="]) == 0
    assert capsys.readouterr().out.startswith("max_cpu_time")
    with pytest.raises(SystemExit, match="0"):
        main(["-?"])
    assert capsys.readouterr().out.startswith("usage")


@pytest.mark.parametrize("given", ["MODEL.NL", "MODEL"])
def test_an_upper_case_ending(folder, given):
    (folder / "text.nl").rename(folder / "MODEL.NL")
    assert main([given, "-AMPL"]) == 0
    assert (folder / "MODEL.sol").exists()


def test_an_empty_value_keeps_the_default(folder, monkeypatch):
    monkeypatch.setenv("lfpsqp_options", 'sb= tol = 1e-6 mu_init="" max_iter 7 maxit=')
    assert read_settings(["print_level="]) == {"tol": 1e-6, "max_iter": 7}
    assert main(["text", "tol=", 'option_file_name=""']) == 0


def test_the_options_file_wins(folder, capsys):
    (folder / "ipopt.opt").write_text("# for a quick look\nmax_iter 0 # none\n\ntol   1d-6\n")
    (folder / "my options").write_text("max_iter 50\nlinear_solver ma27\n")
    assert read_settings(["max_iter=50"]) == {"max_iter": 0, "tol": 1e-6}
    assert main(["text"]) == 1
    assert main(["text", 'option_file_name="my options"']) == 0
    assert main(["text", "option_file_name="]) == 0
    assert not capsys.readouterr().err
    assert main(["text", "option_file_name=missing"]) == 2
    (folder / "ipopt.opt").write_text("max_iter 5\ntol\n")
    assert main(["text"]) == 2
    assert "ipopt.opt must hold pairs" in capsys.readouterr().err


@pytest.mark.filterwarnings("default")
def test_ipopts_own_options_change_no_answer_unnoticed(folder, capsys):
    assert main(["text", "print_user_options=yes", "obj_scaling_factor=10"]) == 0
    assert not capsys.readouterr().err
    assert main(["text", "obj_scaling_factor=-1"]) == 2
    assert "negate the objective" in capsys.readouterr().err
    assert main(["text", "derivative_test=first-order"]) == 0
    assert capsys.readouterr().err == "lfpsqp: Unknown solver options: derivative_test\n"


def test_a_last_line_without_its_break_is_named():
    with pytest.raises(NlError, match=r"line 73: .* lacks the line break"):
        read_nl((FILES / "text.nl").read_bytes().rstrip())


def damaged(content, rng):
    """Change, drop or repeat some bytes, or put an absurd number in their place."""
    at, length = rng.integers(len(content)), rng.integers(1, 9)
    numbers = [2**31 - 1, -(2**31), -1, 64, 54, 10**9]
    patch = [
        rng.bytes(length),
        b"",
        content[at : at + length] * 3,
        str(rng.choice([*numbers, 10**18])).encode(),
        struct.pack("<i", rng.choice(numbers)),
        struct.pack("<d", rng.choice([np.nan, np.inf, 1e308])),
        rng.choice([b"o64\n999999999\n", b"o54\n0\n", b"v2\n", b"1e999", b"9" * 5000]),
    ][rng.integers(7)]
    return content[:at] + patch + content[at + rng.choice([length, len(patch)]) :]


def fuzz(folder):
    """Run the command on damaged files, and print what breaks its promise."""
    import contextlib
    import io
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
    rng, path, codes = np.random.default_rng(0), Path(folder) / "damaged.nl", []
    text, binary = ((FILES / name).read_bytes() for name in ("text.nl", "binary.nl"))
    contents = [damaged(each, rng) for each in (text, binary) for _ in range(600)]
    contents += [
        text.replace(b"C1\n", b"C1\n" + b"o41\n" * 10**6),
        binary.replace(b"C\1\0\0\0", b"C\1\0\0\0" + b"o\x29\0\0\0" * 10**6),
        *(each.replace(b" 2 2 1 0", b" 2000000000 2 1 0") for each in (text, binary)),
    ]
    for content in contents:
        path.write_bytes(content)
        with contextlib.redirect_stderr(complaints := io.StringIO()):
            codes.append(main([str(path), "-AMPL", "print_level=0", "max_iter=3"]))
        lines = complaints.getvalue().splitlines()
        if codes[-1] and (len(lines) != 1 or len(lines[0]) > 400 or "memory" in lines[0]):
            print(content[:2000], lines)
    assert codes[-4:] == [2] * 4
    assert 100 < codes.count(0) < 1000


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_damaged_file_is_solved_or_gets_one_line(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    command = [sys.executable, __file__, tmp_path]
    run = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert (run.returncode, run.stdout) == (0, ""), run.stderr[-2000:]


if __name__ == "__main__":
    fuzz(sys.argv[1])
