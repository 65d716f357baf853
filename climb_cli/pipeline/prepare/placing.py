"""The two steps of preparation that say where the HSI lies, and whether it shows the MSI's ground.

The files' own statement is tried first, with the near search. Only where that fails do the wide searches run.
"""

from dataclasses import dataclass, replace

from climb_cli.engine.calibration.matching import MOST_SHIFT, SAME_PLACE, SURE, Match, standard_bands
from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.framing import reframed
from climb_cli.pipeline.inputs.pair import Pair, no_overlap, require_usable_ratio
from climb_cli.pipeline.prepare.checks import date_gap
from climb_cli.pipeline.prepare.prepared import Prepared
from climb_cli.pipeline.prepare.registration import match_cells
from climb_cli.pipeline.prepare.sample import LEAST_CELLS, Cell, blurred_msi, draw_cells, searched_hsi
from climb_cli.pipeline.prepare.wide_search import (
    good_bands,
    grouped_bands,
    misstated_orientation,
    with_far_shift,
    with_found_view,
)

DEFAULT_MAX_SHIFT = 64  # HSI pixels: 2 km at 30 m. PRISMA and small satellites err by some hundred metres


@dataclass(frozen=True)
class _Attempt:
    """A pair in one place, with its sample and the near search's match there."""

    pair: Pair
    cells: list[Cell]
    match: Match
    failure: ClimbError | None = None  # why there is no sample


def with_placed_sample(prepared: Prepared) -> Prepared:
    """Lay the HSI where it matches the MSI, to within the near search's reach, and draw the sample there."""
    pair, max_shift = prepared.pair, prepared.settings.max_shift
    if not prepared.searches:
        if pair.placement.apart:
            raise no_overlap(pair.msi, pair.hsi)
        require_usable_ratio(pair)
        return replace(prepared, cells=draw_cells(pair))

    best = _attempt(replace(pair, placement=replace(pair.placement, reach=max_shift or DEFAULT_MAX_SHIFT)))
    # Without georeferencing, the middle may match surely although the scale is wrong.
    settled = best.match.is_close if pair.placement.unreferenced else best.match.significance >= SURE
    if not settled and (found := _found_place(best, max_shift)):
        best = _attempt(reframed(found))
    if best.failure:
        raise best.failure
    require_usable_ratio(best.pair)
    if view := best.pair.placement.view:
        warn(
            "found-view",
            f"{pair.hsi.name}: is placed on {pair.msi.name} by what the two show: {view.describe()}.",
        )
    return replace(prepared, pair=best.pair, cells=best.cells)


def _attempt(pair: Pair) -> _Attempt:
    """Draw the sample where the pair lies, and match it there."""
    placement = pair.placement
    if placement.apart:
        advice = f"No shift of up to {placement.reach:g} HSI pixels joins them: --max-shift searches further."
        return _Attempt(pair, [], Match(0, 0, 0.0), ClimbError(f"{no_overlap(pair.msi, pair.hsi)} {advice}"))
    try:
        cells = draw_cells(pair)
    except ClimbError as error:  # the HSI's data may lie beside the MSI, as it is stated
        return _Attempt(pair, [], Match(0, 0, 0.0), error)
    # One cell settles an ordinary pair. A wrong scale shows only between cells that lie apart.
    if len(cells) > 1 and not placement.unreferenced:
        match = _quick_match(pair, cells[:1])
        if match.significance >= SURE:
            return _Attempt(pair, cells, match)
    return _Attempt(pair, cells, _quick_match(pair, cells[:LEAST_CELLS]))


def _quick_match(pair: Pair, cells: list[Cell]) -> Match:
    """The HSI's principal components are not known yet, so runs of its bands stand in for them."""
    placement = pair.placement
    widened = standard_bands([grouped_bands(searched_hsi(cell), good_bands(pair.hsi)) for cell in cells])
    match, cell_matches = match_cells(blurred_msi(pair, cells), widened, placement.reach, placement.trials)
    # In a turned scene no one shift suits all the cells.
    return replace(match, significance=max(found.significance for found in (match, *cell_matches)))


def _found_place(stated: _Attempt, max_shift: float | None) -> Pair | None:
    """The pair where a wide search puts it, if it matches better there than as it is stated."""
    pair, to_beat = stated.pair, stated.match.significance
    found = with_found_view(pair, stated.match, max_shift) if pair.placement.unreferenced else None
    beyond_near = pair.placement.reach > MOST_SHIFT or pair.placement.apart
    if found is None and to_beat < SURE and beyond_near:
        found = with_far_shift(pair, pair.placement.reach)
    return found if found and found.placement.significance > to_beat else None


def with_checked_place(prepared: Prepared) -> Prepared:
    """Refuse two images that do not show the same ground, or warn where that is in doubt.

    Where the user has answered for the geometry, a bad match is flagged and not refused.
    """
    pair, significance = prepared.pair, prepared.registered.significance
    if significance >= SURE:
        return prepared
    if not prepared.scope.operators_given and (orientation := misstated_orientation(pair)):
        finding = f"{pair.names} match only when the HSI is {orientation}."
        if prepared.searches:
            raise ClimbError(
                f"{finding} Correct its georeferencing, or remove that to have it placed by a search."
            )
        warn("poor-match", f"{finding} Do not trust the result.")
    elif significance < SAME_PLACE and prepared.searches:
        raise _not_the_same_place(pair)
    else:
        warn(
            "poor-match",
            f"{pair.names} match so weakly that it could be chance ({significance:.1f} standard deviations). "
            f"They may not show the same place.{date_gap(pair)} Do not trust the result.",
        )
    return prepared


def _not_the_same_place(pair: Pair) -> ClimbError:
    if pair.placement.unreferenced:
        searched = "at any shift, turn or mirror, or with either view down to half as wide as the other."
        checks = "Check that they show the same scene."
    else:
        searched = f"at any shift up to {pair.placement.reach:g} HSI pixels.{date_gap(pair)}"
        checks = "Check their georeferencing, dates and cloud cover, or search further with --max-shift."
    return ClimbError(
        f"{pair.names} do not seem to show the same place: their detail matches no better than chance, "
        f"{searched} {checks} To place the HSI by hand, give it control points, as with QGIS's Georeferencer "
        "(see docs/placing.md). To fuse them as they lie, pass --no-register."
    )
