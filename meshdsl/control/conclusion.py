"""The verdict on a whole run: the two parts of its error, and the cause to name if they are too large."""

import math
from typing import NamedTuple

import numpy as np

from meshdsl.base.arrays import Floats
from meshdsl.control.judge import Judge, Light
from meshdsl.control.last_look import LastLook, look_again, lost_light, missed_by_last_taps
from meshdsl.control.link import Link
from meshdsl.control.outcome import NO_NODE, Fault, NodeOutcome
from meshdsl.control.recheck import GROSS, stray_error
from meshdsl.control.signal_error import most_concentration
from meshdsl.optics.layout import Layout
from meshdsl.planning.loss import Loss
from meshdsl.planning.lossy_mesh import LossyMesh

# The running estimate rests on one probe for each column. It settles the verdict only if it is this many
# times under the limit. By trial: a larger figure rechecks more runs, and a smaller one lets bad runs pass.
_SAFE_RATIO = 3
_SAFE_NOISE_RATIO = 2  # the same for the error that noise could hide, which is a bound already


class Errors(NamedTuple):
    """E from nodes that are not as planned, from the loss in nodes and crossings, and from other loss."""

    nodes: float
    modelled_loss: float
    uneven_loss: float

    @property
    def loss(self) -> float:
        return math.hypot(self.modelled_loss, self.uneven_loss)

    @property
    def total(self) -> float:
        return math.hypot(*self)


def node_error(link: Link, judge: Judge, lossy: LossyMesh, floor: Floats, from_loss: float, tolerance: float) -> float:
    """E from the nodes alone: the running estimate, or a recheck where that leaves the verdict in doubt."""
    if not judge.light or judge.faults:
        return float(judge.error_by_column.max(initial=0))
    # The room that loss leaves. If it leaves none, it remains to be told whether the nodes are to blame too.
    limit = math.sqrt(tolerance**2 - from_loss**2) if from_loss < tolerance else tolerance
    look = look_again(link, judge, lossy)
    error = _settled_error(link, judge, lossy, floor, look, limit)
    if look.seen.max() < GROSS:  # or else the light may only have gone astray
        judge.blame_all(lost_light(link, judge, lossy))
    return error


def _settled_error(link: Link, judge: Judge, lossy: LossyMesh, floor: Floats, look: LastLook, limit: float) -> float:
    layout = link.layout
    last = layout.last_nodes[layout.last_nodes >= 0]
    running = float(max(judge.error_by_column.max(), _by_column(layout, look.late).max()))
    hidden = np.concatenate([light.hidden for light in judge.light])[last].sum() / layout.modes
    at_worst = most_concentration(lossy.mesh)
    if (
        at_worst * math.hypot(_SAFE_RATIO * running, _SAFE_NOISE_RATIO * math.sqrt(hidden)) < limit
        and not look.is_blind
    ):
        return running
    measured = stray_error(link, lossy, last, floor, look.seen, limit)
    # The last taps miss an error between two lanes that both leave by top outputs. Its own column's taps do not.
    missed = _by_column(layout, look.late * missed_by_last_taps(lossy))
    if at_worst * missed.max() > max(measured, limit / _SAFE_RATIO):
        own = np.repeat(np.flatnonzero(layout.column_of == missed.argmax()), 2)
        measured = max(measured, stray_error(link, lossy, own, floor, look.seen, limit))
    return math.sqrt(measured**2 + _untapped_excess(judge, measured))


def _by_column(layout: Layout, rows: Floats) -> Floats:
    """E after each column, from the square errors in its taps' rows. A node's other output is taken to be alike."""
    return np.asarray(np.sqrt(2 * np.bincount(layout.column_of, rows) / layout.modes))


def _untapped_excess(judge: Judge, measured: float) -> float:
    """What to add to E² for the lanes that leave by a top output, which the recheck takes to be like the others.

    A limited node misplaces its residual in both of its lanes. If the taps show less than all such
    nodes leave, the rest may lie between lanes that no tap reads.
    """
    layout = judge.plan.mesh.layout
    lanes = np.flatnonzero(layout.last_nodes >= 0)
    untapped = np.count_nonzero(layout.lanes[layout.last_nodes[lanes], 0] == lanes) / layout.modes
    from_limits = 2 * sum(node.residual for node in judge.outcomes if node.status == "limited") / layout.modes
    return float(untapped * max(from_limits - measured**2, 0))


def causes(judge: Judge, errors: Errors, loss: Loss, tolerance: float) -> tuple[list[Fault], list[NodeOutcome]]:
    """The faults to list, and what became of each node."""
    if judge.faults:
        return _first_causes(judge, errors, tolerance)
    faults = []
    if errors.total > tolerance:
        # Name each part that is too large by itself, or else the larger.
        least = min(tolerance, max(errors.nodes, errors.loss))
        if errors.nodes >= least:
            faults += _node_causes(judge, errors, tolerance)
        if errors.loss >= least:
            faults.append(Fault(judge.plan.mesh.depth, NO_NODE, "loss", _loss_reason(errors, loss, tolerance)))
    return faults, judge.outcomes


def _first_causes(judge: Judge, errors: Errors, tolerance: float) -> tuple[list[Fault], list[NodeOutcome]]:
    """Where the light had gone astray before a node seemed broken, that node may be healthy.

    Any stray light can spoil a null, but only a gross error can hide a node's whole fringe.
    """
    misleading = max(tolerance, math.sqrt(GROSS)) if judge.is_plain else tolerance
    if not np.any(judge.error_by_column[: judge.faults[0].column] > misleading):
        return judge.faults, judge.outcomes
    reasons = {fault.reason for fault in judge.faults}
    outcomes = [
        node._replace(reason=f"{node.reason}, perhaps because of stray light upstream")
        if node.reason in reasons
        else node
        for node in judge.outcomes
    ]
    return _node_causes(judge, errors, tolerance), outcomes


def _node_causes(judge: Judge, errors: Errors, tolerance: float) -> list[Fault]:
    if judge.shortfall.error > errors.nodes / 2:
        return judge.shortfall.faults()
    running = judge.error_by_column
    column = int(np.argmax(running >= min(tolerance, running.max())))
    light = judge.light[column]
    reason = (
        f"the nodes leave an error of about {errors.nodes:.2g}{_and_in_all(errors, errors.nodes)}, past the tolerance "
        f"of {tolerance:g}. It shows by column {column}, most at the tap of "
        f"{judge.plan.mesh.columns[column].nodes[int(light.leak.argmax())].name}; {_likely_mend(errors, light)}"
    )
    return [Fault(column, NO_NODE, "stray light", reason)]


def _and_in_all(errors: Errors, part: float) -> str:
    return "" if f"{part:.2g}" == f"{errors.total:.2g}" else f" ({errors.total:.2g} in all)"


def _likely_mend(errors: Errors, light: Light) -> str:
    # Noise leaves an E of about ten times itself (by trial). Is that over half of the error?
    if 10 * light.noise.max() > errors.nodes / 2:
        return "the detectors are noisy, so average longer or use more light"
    if errors.uneven_loss > errors.nodes / 2:
        return "the waveguides lose unequally, so state each one's loss (waveguide_loss_db, with --loss)"
    # Do the nodes' own probes leave over half as much light as the check probe does?
    if light.residual.mean() > light.leak.mean() / 2:
        return "the nulls are shallow, so check the couplers, the inputs and any calibration"
    return "use more probes (--probes), and check the inputs"


def _loss_reason(errors: Errors, loss: Loss, tolerance: float) -> str:
    start = "the nodes are set well, but " if errors.nodes < min(tolerance, errors.loss) else ""
    source = (
        loss.summary if loss.summary and errors.modelled_loss > errors.uneven_loss else "uneven waveguides or inputs"
    )
    return (
        f"{start}some paths lose more light than others ({source}), which leaves an error of about {errors.loss:.2g}"
        f"{_and_in_all(errors, errors.loss)}, past the tolerance of {tolerance:g}. Nulling again cannot remove it: "
        "use a mesh whose paths are more alike (such as rectangular), even them out with attenuators or dummy nodes, "
        f"or accept it with --tolerance {_rounded_up(1.2 * errors.total):g}"
    )


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit) * unit
