"""read_matpower against PYPOWER, on files as people write them, and on damaged ones."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from opf_nets import pglib, problem_of
from pypower.api import case9, case30pwl, ppoption, runopf
from pypower.makeYbus import makeYbus

from pandapower_upgrade import InputError
from pandapower_upgrade.io.matpower_case import Case
from pandapower_upgrade.io.matpower_syntax import Parser

CASE = """function mpc = mixed
% Taps on both sides, a phase shift, transformer charging, and two generators on a bus.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
 2 2 20 5 1 4 1 1 0 110 1 1.1 0.9;
 3 1 90 30 0 0 1 1 0 230 1 1.1 0.9;
 4 1 40 10 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [
 1 0 0 90 -90 1.02 100 1 200 0;
 2 10 0 40 -40 1.01 100 1 80 0;
 2 10 0 20 -20 1.01 100 1 30 5;
 4 0 0 10 -10 1 100 0 30 5;
];
mpc.branch = [
 1 2 0.01 0.1 0.2 30 0 0 1.04 3 1 -360 360;
 4 3 0.005 0.08 -0.05 0 0 0 0.97 -2 1 -30 1.5;
 1 3 0.02 0.15 0.1 150 0 0 0 0 1 -30 30;
 2 4 0.03 0.2 0.02 0 0 0 0 0 1 0 0;
 2 3 0.03 -0.2 0 0 0 0 0 0 0 0 0;
];
mpc.gencost = [
 2 0 0 3 0.02 10 7 0 0 0;
 1 0 0 3 10 300 40 900 80 2100;
 2 0 0 2 25 0 0 0 0 0;
 2 0 0 2 1 500 0 0 0 0;
];
mpc.bus_name = {
 'North; 100%';
 'O''Hare';
 'Süd';
 'West';
};
"""
TABLES = ("bus", "gen", "branch", "gencost")


@pytest.fixture
def read(tmp_path):
    def read(content):
        (path := tmp_path / "case.m").write_bytes(content.encode() if isinstance(content, str) else content)
        return pp.upgrade.read_matpower(path)

    return read


def as_ppc(text):
    """An independent reading, for plainly written files."""
    blocks = {name: text.split(f"mpc.{name} = [")[1].split("]")[0] for name in TABLES}
    ppc = {name: np.loadtxt(block.replace(";", "").splitlines()) for name, block in blocks.items()}
    return ppc | {"gen": np.pad(ppc["gen"], ((0, 0), (0, 11))), "version": "2", "baseMVA": 100.0}


def as_text(ppc):
    tables = (f"mpc.{name} = [" + ";\n".join(" ".join(map(str, row)) for row in ppc[name]) + "];" for name in TABLES)
    return "\n".join([f"mpc.baseMVA = {ppc['baseMVA']};", *tables])


def test_the_y_matrix_is_the_cases(read):
    ppc, net = as_ppc(CASE), read(CASE)
    ppc["bus"][:, 0] -= 1
    ppc["branch"][:, :2] -= 1
    pp.runpp(net, numba=False)
    expected = makeYbus(100.0, ppc["bus"], ppc["branch"])[0].toarray()
    np.testing.assert_allclose(net._ppc["internal"]["Ybus"].toarray(), expected, atol=1e-11)
    assert net.bus.name.to_dict() == {1: "North; 100%", 2: "O'Hare", 3: "Süd", 4: "West"}


def test_a_stray_byte_in_a_comment_spoils_no_name_and_gets_a_note(read, caplog):
    assert read(CASE.encode() + "% Müller\n".encode("cp1252")).bus.name[3] == "Süd"
    assert "read as Latin-1" in caplog.text


def test_the_optimum_is_the_cases_and_survives_saving(read):
    text = CASE.replace("-30 1.5", "-360 360").replace("1 0 0 3 10 300 40 900 80 2100", "2 0 0 2 28 0 0 0 0 0")
    expected = runopf(as_ppc(text), ppoption(VERBOSE=0, OUT_ALL=0))
    assert expected["success"] and expected["branch"][0, 17:19].max() > 0.1  # the charged transformer is at its limit
    net = pp.from_json_string(pp.to_json(read(text)))
    assert pp.upgrade.opf(net).objective == pytest.approx(expected["f"], rel=1e-6)


def test_angle_limits_follow_a_transformer_that_is_turned_round(read):
    pp.upgrade.opf(net := read(CASE.replace("-30 1.5", "-1.9 30")))
    assert net.res_bus.va_degree[4] - net.res_bus.va_degree[3] == pytest.approx(-1.9, abs=1e-4)


@pytest.mark.parametrize(("case", "optimum"), [(case9, 5296.69), (case30pwl, 5835.07)])
def test_both_cost_models(read, case, optimum):
    assert pp.upgrade.opf(read(as_text(case()))).objective == pytest.approx(optimum, abs=0.01)


def test_piecewise_costs_keep_their_offset(read):
    problem = problem_of(read(CASE))
    gen = np.flatnonzero(problem.circuit.units.et == "gen")[0]
    for p_mw, cost in ((10, 300), (25, 600), (80, 2100)):
        assert problem.costs.of(np.full(problem.min_demand.shape, -p_mw / 100))[gen] == pytest.approx(cost)


def test_a_dcline_and_a_dispatchable_load(read):
    text = CASE.replace("4 0 0 10 -10 1 100 0 30 5", "4 0 0 0 -2 1 100 1 0 -10").replace("2 1 500", "2 90 0")
    pp.upgrade.opf(net := read(text + "mpc.dcline = [1 4 1 5 4 0 0 1.02 1 1 12 -5 5 -5 5 0.5 0.02];"))
    assert net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]].tolist() == pytest.approx([12, -11.26], abs=1e-4)
    assert net.res_sgen.loc[0].tolist() == pytest.approx([-10, -2], abs=1e-4)


def test_candidate_branches_become_options(read):
    rows = "1 3 0.02 0.15 0.1 150 0 0 0 0 1 -30 30 7; 1 4 0.01 0.1 0.1 50 0 0 1.02 0 1 -30 30 9"
    net = read(CASE + f"mpc.ne_branch = [{rows}];")
    options = pp.upgrade.list_options(net)
    assert options[["et", "element", "cost"]].values.tolist() == [["line", 2, 7], ["trafo", 3, 9]]
    assert options.changes[1].count("shunt") == 2
    assert pp.upgrade.opf(net).objective == pytest.approx(pp.upgrade.opf(read(CASE)).objective)


def test_a_published_case_with_taps_on_the_low_side():
    assert pp.upgrade.opf(pglib("24_ieee_rts")).objective == pytest.approx(63352.2, abs=0.1)


def values(content):
    fields = Parser(content.encode() if isinstance(content, str) else content, "case.m").fields()
    return [fields[name].rows if name in fields else [] for name in (*TABLES, "baseMVA", "bus_name")]


HARMLESS = [
    lambda text: text.replace("\n", "\r\n"),
    lambda text: text.replace(" 0 ", " 0, "),
    lambda text: text.replace(" 0 ", "\t0.0e+00\t"),
    lambda text: text.replace(" 1.1 ", " 1.1 ... it's ]; continued\n "),
    lambda text: text.replace("0.9;", "0.9 % isn't [1 2];"),
    lambda text: text.replace("mpc.gen =", "%{\nmpc.baseMVA = 5;\n%}\nmpc.gen ="),
    lambda text: text.replace("360;\n", "360; "),
    lambda text: text.replace(" 0.02 ", " .02 "),
    lambda text: text + 'mpc.areas = [1 1];\nmpc.notes.by = "it\'s ; me";\nend',
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_as_people_write_them(encoding):
    for change in HARMLESS:
        assert values(change(CASE).encode(encoding)) == values(CASE)


def test_infinite_limits(read):
    assert np.isnan(read(CASE.replace("90 -90", "Inf -Inf")).ext_grid[["min_q_mvar", "max_q_mvar"]]).all(axis=None)


@pytest.fixture(scope="module")
def solved_version_1():
    """Flows stand where version 2 has angle limits, and multipliers where it has capability curves."""
    solved = runopf(case9(), ppoption(VERBOSE=0, OUT_ALL=0))
    solved["gen"] = np.column_stack([solved["gen"][:, :10], [[1, 2, 3, 4]] * 3])
    solved["branch"] = solved["branch"][:, [*range(11), *range(13, 19)]]
    return as_text(solved)


@pytest.mark.parametrize(
    ("head", "prefix"),
    [("function [baseMVA, bus, gen, branch, areas, gencost] = old", ""), ("mpc.version = '1';", "mpc."), ("", "mpc.")],
)
def test_a_solved_case_of_version_1(read, solved_version_1, head, prefix):
    net = read(f"{head}\n{solved_version_1.replace('mpc.', prefix)}")
    assert net.line[["min_angle_degree", "max_angle_degree"]].isna().all(axis=None)
    assert pp.upgrade.opf(net).objective == pytest.approx(5296.69, abs=0.01)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = [100-10 1, 100 - 10 -2 +3];", [[90, 1, 90, -2, 3]]),
        ("x = [-2^2, 2^-1*3, 2^3^2, 1+2*3, 8/4/2, 12/sqrt(4) (1)];", [[-4, 1.5, 64, 7, 1, 6, 1]]),
        ("x = [1 2; 3 4]; x(:, [2 1]) = x(:, 1:end) .* [1 1; 2 2] ./ 2.;", [[1, 0.5], [4, 3]]),
        ("[~, ~, ~, ~, I, T, P] = idx_bus; x = mpc.bus(2:3, P) * sin(acos(0.6));", [[16], [72]]),
        ("define_constants; x = [PF ANGMIN PC1 MU_PMAX COST];", [[14, 12, 11, 22, 5]]),
        ("x = [1 5; 2 Inf]; k = find(isinf(x(:, 2)) & x(:, 1) > 1); x(k, 2) = x(k, 1);", [[1, 5], [2, 2]]),
        ("x = [1; 2]; low = x < 2; x(low, 1) = 7;", [[7], [2]]),
        ("x = 1; if x == 0, for k = 1:3, x(end) = f(k); end, else x = 2; end", [[2]]),
        ("x = 1;\nif x\n x = 3;\nelse\n x = 4;\nend\nx = x + 1;", [[4]]),
    ],
)
def test_arithmetic_follows_matlab(code, expected):
    np.testing.assert_allclose(Parser(f"{CASE}{code}\nmpc.x = x;".encode(), "case.m").fields()["x"].rows, expected)


def test_ohms_and_kilowatts_are_converted(read):
    """pandapower has its own copy of the feeder of Baran and Wu, whose losses are 202.68 kW."""
    source = pp.networks.case33bw()
    ppc = {"baseMVA": 10, "gen": [[1, 0, 0, 10, -10, 1, 100, 1, 10, 0]], "gencost": []}
    kw = 1000 * source.load.set_index("bus")[["p_mw", "q_mvar"]].reindex(source.bus.index, fill_value=0)
    ppc["bus"] = [[k + 1, 1 if k else 3, p, q, 0, 0, 1, 1, 0, 12.66, 1, 1.1, 0.9] for k, p, q in kw.itertuples()]
    ppc["branch"] = [
        [r.from_bus + 1, r.to_bus + 1, r.r_ohm_per_km, r.x_ohm_per_km, *[0] * 6, int(r.in_service)]
        for r in source.line.itertuples()
    ]
    conversion = """
        define_constants;
        ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohms;
        mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;"""
    pp.runpp(net := read(as_text(ppc) + conversion), numba=False)
    assert net.res_line.pl_mw.sum() == pytest.approx(0.20268, abs=1e-5)


@pytest.mark.parametrize("digits", [2, 5])
def test_a_cost_curve_may_be_non_convex_by_rounding_only(read, digits):
    def with_curve(bump):
        power = np.linspace(10, 80, 7)
        points = np.column_stack([power, 28.1035 * power + bump * (power == 45)]).round(digits)
        return read(CASE.replace("3 10 300 40 900 80 2100", "7 " + " ".join(map(str, points.ravel()))))

    straight = read(CASE.replace("1 0 0 3 10 300 40 900 80 2100", "2 0 0 2 28.1035 0"))
    assert pp.upgrade.opf(with_curve(0)).objective == pytest.approx(pp.upgrade.opf(straight).objective, rel=1e-4)
    with pytest.raises(pp.upgrade.UnsupportedError, match="non-convex"):
        pp.upgrade.opf(with_curve(2))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 100;", "= base(2);", "line 4: 'base' is neither data nor plain arithmetic"),
        ("= 100;", "= sqrt(-1);", "line 4: 'sqrt' gives no real number"),
        ("= 100;", "= 1:1e12;", "line 4: the file computes more than"),
        ("= 100;", "= [1 2] * [3 4];", "line 4: .* works on single values"),
        ("= 100;", "= " + "(" * 5000, "line 4: the brackets are nested"),
        ("'2';", "'3';", "line 3: mpc.version must be"),
        ("90 30", "90 - 30", "line 8: this row of mpc.bus has 12 values"),
        ("90 30", "90,,30", "line 8: a value is missing"),
        ("90 30", "90", "line 8: this row of mpc.bus has 12 values"),
        ("90 30", "NaN 30", "line 8, column pd"),
        ("];\nmpc.gen =", "]';\nmpc.gen =", "line 10"),
        ("};\n", "};\nmpc = scale_load(2, mpc);", "line 36.*MATLAB code is never run"),
        ("};\n", "};\nmpc.bus(5, 3) = 1;", "line 36: mpc.bus has no such row"),
        ("};\n", "};\nmpc.bus(:, 3) = [1 2];", "line 36: the two sides differ"),
        ("};\n", "};\nif 0", "an 'if' has no 'end'"),
        ("};\n", "};\nmpc.storage = [1 2];", "line 36: mpc.storage is not modelled"),
        ("};\n", "", "line 30: the table never ends"),
        (" 4 3 0.005", " 4 8 0.005", "line 19, column t_bus"),
        ("0.02 0.15", "0 0", "line 20, column br_x"),
        ("3 0.02 10 7 0", "4 1 0.02 10 7", "line 25: a cost above the second degree"),
    ],
    ids=lambda text: text[:20],
)
def test_what_cannot_be_read_exactly_is_refused_with_its_line(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CASE.replace(old, new))


def test_a_missing_file():
    with pytest.raises(InputError, match="there is no such file"):
        pp.upgrade.read_matpower("no such case.m")


@pytest.mark.seeds(2)
def test_fuzzed_files_are_read_rightly_or_refused(read, seed):
    random = np.random.default_rng(seed)
    junk = [
        *"[]{};,'\"%=-+*(.\n\0é",
        "...",
        "Inf",
        "-Inf",
        "NaN",
        "1e999",
        "1e-320",
        "-1",
        "0",
        "4",
        "2.5",
        "9" * 40,
        "",
    ]
    for attempt in range(60):
        text = CASE
        for change in random.choice(HARMLESS[1:-1], 2, replace=False):
            text = change(text)
        assert values(text) == values(CASE)
        words = CASE.split(" ")
        at = random.integers(len(words))
        words[at] = str(random.choice(junk)) + words[at] * (attempt % 2)
        damaged = " ".join(words)[: random.integers(len(CASE)) if attempt % 10 == 0 else None]
        try:
            read(damaged) if attempt % 12 == 1 else Case(damaged.encode(), "case.m")
        except InputError:
            continue
        # One damaged word may change one number, or comment out rows, but never shift the rest.
        for ours, theirs in zip(values(damaged)[:3], values(CASE), strict=False):
            assert sum(min((np.array(row) != other).sum() for other in theirs) for row in ours) <= 1
