"""Imperfect simulated chips: programming, calibration and diagnosis."""

import numpy as np
import pytest
from reference import CELLS, BareChip, chip_error, haar, haar_job

import meshdsl
from meshdsl import MeshError, SimulatedChip
from meshdsl.backends.setup_machine import SetupMachine

pytestmark = pytest.mark.filterwarnings("ignore:this plan is unstable")


def programmed(job, probes="auto", loss=None, **chip_options):
    mesh, settings = job
    plan, chip = meshdsl.make_plan(mesh, settings, probes, loss=loss), SimulatedChip(mesh, **chip_options)
    return meshdsl.execute(plan, chip), chip, plan


def mean_error(n, probes, seeds=3, cell="mzi", **chip_options):
    jobs = [haar_job("rectangular", n, seed, cell) for seed in range(seeds)]
    return np.mean([programmed(job, probes, seed=k, **chip_options)[1].error(job[1]) for k, job in enumerate(jobs)])


def test_an_ideal_chip_is_the_model_and_its_taps_are_bottom_outputs():
    mesh, settings = haar_job("rectangular", 2)
    chip = SimulatedChip(mesh, "ideal")
    chip.set_drive(0, np.array([[settings.theta[0], settings.phi[0]]]) / chip.phase_span)
    chip.set_input(np.array([0.6, 0.8j]))
    assert chip_error(chip.matrix(), haar(2)) < 1e-14
    assert chip.read_taps(0) == pytest.approx(abs(haar(2)[1] @ [0.6, 0.8j]) ** 2)


def test_noise_is_a_fraction_of_a_lit_nodes_power_and_loss_is_in_decibels():
    chip = SimulatedChip(meshdsl.load("butterfly"), "ideal", detector_noise=1e-3, node_loss_db=1.0)
    assert np.std([chip.read_taps(0) for _ in range(1000)]) == pytest.approx(1e-3 / 4, rel=0.05)
    assert np.linalg.svd(chip.matrix())[1] ** 2 == pytest.approx(np.full(8, 10**-0.3))


@pytest.mark.parametrize("cell", CELLS)
def test_one_plan_programs_every_cell(cell):
    mesh, settings = haar_job("rectangular", 8)
    chip = SimulatedChip(haar_job("rectangular", 8, cell=cell)[0], detector_noise=0.0)
    assert meshdsl.execute(meshdsl.make_plan(mesh, settings), chip).ok
    assert chip.error(settings) < 1e-6


def test_a_cell_whose_controls_turn_twice_as_fast():
    mesh = meshdsl.loads(
        "cell c(t, p) { phase bottom -2 * p; coupler t }\nmesh m { modes 4; use c; place rectangular(n = 4) }"
    )
    settings = meshdsl.solve(mesh, haar(4))
    assert programmed((mesh, settings), detector_noise=0.0)[1].error(settings) < 1e-6


def test_coupler_errors_reach_the_published_floor():
    assert mean_error(32, 16, coupler_error=0.02, detector_noise=0.0) <= 1.25 * np.sqrt(2 / 3) * 32 * 0.02**2


def test_couplers_crosstalk_and_noise_together():
    assert mean_error(32, 8, coupler_error=0.01, crosstalk=0.01, detector_noise=1e-4) < 7e-3


@pytest.mark.parametrize(
    ("errors", "most"),
    [
        ({"crosstalk": 0.05}, 1e-3),
        ({"column_crosstalk": 1e-3}, 0.02),
        ({"dac_bits": 12}, 5e-3),
        ({"dark_offset": 0.05}, 1e-3),
        ({"input_error": 1e-3}, 0.03),
        ({"drift": 1e-4}, 0.02),
        ({"heater_gain_error": 0.15, "heater_curvature": 0.08, "heater_range_pi": 2.5}, 1e-3),
        ({"crossing_loss_db": 0.1, "node_loss_db": 0.1}, 0.04),
    ],
    ids=str,
)
def test_each_kind_of_error(errors, most):
    job = haar_job("rectangular", 8)
    result, chip, _ = programmed(job, 2, **errors)
    assert result.ok
    assert chip.error(job[1]) < most


def test_a_node_that_cannot_reach_cross_is_limited_and_better_cells_can():
    errors = {}
    for cell in ("mzi", "three_coupler", "double_mzi"):
        mesh, _ = haar_job("rectangular", 6, cell=cell)
        settings = meshdsl.solve(mesh, np.eye(6)[::-1])
        result, chip, _ = programmed((mesh, settings), 4, coupler_error=0.01, detector_noise=0.0)
        errors[cell] = chip.error(settings)
        assert result.ok
        assert (result.nodes[0].status == "limited") == (cell == "mzi") or cell == "double_mzi"
    assert errors["three_coupler"] < 1e-6 < errors["double_mzi"] < errors["mzi"] / 10


@pytest.mark.parametrize("preset", ["default", "typical"])
@pytest.mark.parametrize("part", ["theta", "phi", "tap"])
def test_a_dead_part_is_the_only_fault_named(preset, part):
    for seed, name in enumerate(["c0.n2", "c3.n1", "c7.n0"]):
        dead = {"dead_detectors": [name]} if part == "tap" else {"dead_heaters": [f"{name}.{part}"]}
        result, _, _ = programmed(haar_job("rectangular", 8, seed), chip=preset, seed=seed, **dead)
        (fault,) = result.faults
        assert (fault.name, f"c{fault.column}.n{fault.index}") == (name, name)
        assert part in fault.reason


@pytest.mark.parametrize(
    "errors",
    [
        {"coupler_error": 0.2},
        {"dac_bits": 5},
        {"input_error": 0.1},
        {"waveguide_loss_spread_db": 1.0},
        {"column_crosstalk": 0.05},
        {"drift": 0.02},
    ],
    ids=str,
)
def test_no_success_on_a_chip_that_was_not_programmed(errors):
    job = haar_job("rectangular", 12)
    result, chip, _ = programmed(job, **errors)
    assert chip.error(job[1]) > 0.1
    assert not result.ok


@pytest.mark.parametrize("n", [4, 5])
def test_a_dead_heater_does_not_cast_blame_on_its_one_neighbour(n):
    job = haar_job("rectangular", n)
    for node in job[0].nodes:
        result, _, _ = programmed(job, dead_heaters=[f"{node.name}.theta"])
        assert [fault.name for fault in result.faults] == [node.name]


def test_a_failed_run_is_no_baseline(cli):
    cli("program rectangular -p n=6 -t haar --set dead_heaters=c2.n1.theta --save-chip chip.json", status=1)
    found = cli("diagnose rectangular -p n=6 -t haar --chip chip.json --json", status=1).json
    assert found["faults"][0]["name"] == "c2.n1"


def test_output_phases_are_set_only_where_they_can_be():
    for coherent in (False, True):
        job = haar_job("triangular", 6)
        result, chip, _ = programmed(job, coherent_outputs=coherent)
        assert result.output_phases_set == coherent
        assert (chip.error(job[1], output_phases=True) < 1e-3) == coherent


def test_a_loss_aware_plan_cuts_the_error_threefold():
    job = haar_job("rectangular", 64)
    table = np.abs(np.random.default_rng(0).normal(0, 0.05, (64, 64))).tolist()
    plain, aware = (
        programmed(job, 1, loss, waveguide_loss_db=table, detector_noise=0.0)[1].error(job[1])
        for loss in (None, meshdsl.Loss(waveguide_db=table))
    )
    assert aware < plain / 3


@pytest.mark.parametrize("cell", CELLS)
def test_one_calibration_sets_ten_targets_and_warms_a_run(cell):
    mesh, settings = haar_job("rectangular", 16, cell=cell)
    chip = SimulatedChip(mesh, detector_noise=0.0)
    calibration = meshdsl.calibrate(mesh, chip)
    assert calibration.warnings == []
    for seed in range(1, 11):
        other = meshdsl.solve(mesh, haar(16, seed))
        calibration.apply(other, chip)
        assert chip.error(other) < 1e-3
    plan = meshdsl.make_plan(mesh, settings, 1)
    assert meshdsl.execute(plan, chip, start=calibration).readings <= 12 * 16
    assert chip.error(settings) < 1e-3


def test_a_table_follows_a_curve_that_no_cubic_does():
    mesh, settings = haar_job("rectangular", 6, cell="single_arm")
    errors = {}
    for kind in ("cubic", "table"):
        chip = BareChip(mesh)
        meshdsl.calibrate(mesh, chip, kind=kind, points=33).apply(settings, chip)
        errors[kind] = chip.score(settings)
    assert errors["table"] < min(1e-3, errors["cubic"] / 10)


def test_calibration_names_a_dead_heater_and_will_not_be_used_blind():
    mesh, settings = haar_job("rectangular", 6)
    calibration = meshdsl.calibrate(mesh, SimulatedChip(mesh, dead_heaters=["c2.n1.phi"]))
    assert calibration.warnings[0].startswith("c2.n1.phi shows no clear fringe")
    with pytest.raises(MeshError, match="cannot set c2.n1"):
        calibration.drives(settings)
    with pytest.raises(MeshError, match="this calibration is for"):
        meshdsl.execute(meshdsl.make_plan(*haar_job("rectangular", 4)), SimulatedChip(mesh), start=calibration)


@pytest.mark.parametrize(("visibility", "scatter"), [(0.998, 0.005), (0.998, 0.029), (0.035, 0.029)])
def test_sweeps_like_a_real_chips(visibility, scatter):
    rng, milliamps = np.random.default_rng(0), np.linspace(0, 1.6, 50)
    phase = np.pi * (1.54 * milliamps**2 + 0.02 * milliamps**4) / 1.23
    for offset in np.linspace(0, 2 * np.pi, 12):
        fit = meshdsl.fit_sweep(
            milliamps, 1e-6 * (1 + visibility * (np.cos(phase + offset) + scatter * rng.normal(size=50)))
        )
        assert np.angle(np.exp(1j * (fit.phase(milliamps) - phase - offset))).std() < 2 * scatter
        assert fit.exponent == 2
        assert fit.pi_drive == pytest.approx(0.889, rel=0.04)
        assert ("weak" in fit.warning) == (visibility < 0.1)


@pytest.mark.parametrize("preset", ["default", "typical"])
@pytest.mark.parametrize("heater", ["c0.n0.theta", "c3.n1.theta", "c4.n2.phi", "c7.n2.phi"])
def test_drift_is_located_and_repaired(preset, heater):
    job = haar_job("rectangular", 8)
    result, chip, plan = programmed(job, chip=preset)
    baseline, before = meshdsl.diagnose(plan, chip), chip.error(job[1])
    assert meshdsl.diagnose(plan, chip, since=baseline).ok
    chip.drift(0.05, heater)
    drifted = chip.matrix()
    found = meshdsl.diagnose(plan, chip, since=baseline)
    assert np.array_equal(chip.matrix(), drifted)
    (fault,) = found.faults
    assert heater.startswith(fault.name)
    if heater.endswith("theta"):
        assert found.errors[job[0].node(fault.name).number] == pytest.approx(0.05, abs=0.003)
    repair = meshdsl.execute(plan, chip, start=result.drives, from_column=fault.column)
    assert (repair.ok, repair.steps) == (True, 8 - fault.column)
    assert chip.error(job[1]) < 1.2 * before + 1e-3


@pytest.mark.parametrize("job", [haar_job("rectangular", 6), haar_job("triangular", 5, cell="single_arm")])
def test_probes_from_one_laser(job):
    machine = SetupMachine(SimulatedChip(job[0]))
    backend = machine.backend()
    backend.calibrate()
    assert meshdsl.execute(meshdsl.make_plan(*job), backend).ok
    assert machine.error(job[1], backend) < 1e-3
    assert machine.error_up_to_input_phases(job[1]) < 1e-3


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coupler_eror = 0.1", "unknown key 'coupler_eror'; did you mean 'coupler_error'"),
        ("node_loss_db = -1", "node_loss_db = -1 is not possible"),
        ("version = 2", "upgrade meshdsl"),
        ("crosstalk = nan", "crosstalk = nan"),
        ("dac_bits = true", "dac_bits = True"),
        ("crosstalk = 0,01", "chip.toml:1.*\n.*\n.*decimal point"),
        ('preset = "typicl"', "did you mean 'typical'"),
        ('dead_heaters = ["c9.n9.phi"]', "dead_heaters: .* has no node 'c9.n9'"),
        ("waveguide_loss_db = [[0.1]]", "needs 4 rows"),
    ],
)
def test_a_bad_chip_file(folder, text, expected):
    (folder / "chip.toml").write_text(text)
    with pytest.raises(MeshError, match=expected):
        SimulatedChip(meshdsl.load("rectangular", n=4), "chip.toml")


def test_commands_act_on_one_saved_chip(cli, folder):
    cli("plan rectangular -p n=6 -t haar -o plan.json")
    cli("calibrate plan.json --seed 4 --save-chip chip.json -o cal.json")
    assert (
        cli("program plan.json --chip chip.json --calibration cal.json --no-feedback --json").json["error_after"] < 1e-3
    )
    cli("program plan.json --seed 5 --calibration cal.json --no-feedback", status=1)
    assert cli("program plan.json --chip chip.json --save-drives drives.json --json").json["error_before"] < 1e-3
    cli("drift chip.json --heater c2.n1.theta")
    assert [
        fault["name"] for fault in cli("diagnose plan.json --chip chip.json -o bad.svg --json", status=1).json["faults"]
    ] == ["c2.n1"]
    assert "c2.n1" in (folder / "bad.svg").read_text()
    assert cli("diagnose plan.json --chip chip.json --repair --json").json["repair"]["from_column"] == 2
    cli("diagnose plan.json --chip chip.json")
    cli("apply drives.json --chip chip.json")
    cli("diagnose plan.json --chip chip.json", status=1)
