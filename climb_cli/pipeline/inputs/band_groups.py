"""The MSI's bands by the size of their pixels."""

from dataclasses import dataclass

from climb_cli.raster.source import Source, Stack, arranged, on_grid


@dataclass(frozen=True)
class BandGroups:
    fine: Source  # the bands with the smallest pixels
    coarser: tuple[Source, ...] = ()  # one per other grid
    places: tuple[int, ...] | None = None  # of all those bands among the MSI's, if they are in another order

    def in_order(self, stacked: Source) -> Source:
        """From the groups' order of the bands to the MSI's."""
        return stacked if self.places is None else arranged([stacked], self.places)

    def interpolated(self) -> Source:
        """All bands on the finest grid, the coarser ones without any added detail."""
        if not self.coarser:
            return self.in_order(self.fine)
        return self.in_order(Stack([self.fine, *(on_grid(group, self.fine.grid) for group in self.coarser)]))
