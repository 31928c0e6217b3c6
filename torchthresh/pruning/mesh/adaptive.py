"""Pruning in logarithms, for data that a process explains only by way of its far tails. It is slow, and sure.

Nodes that are joined by length 0 are one *site*. A site whose trait is known is *pinned*. Each other site has a curve
for the probability of the data below it. Errors are carried up with the values, so that at the root each has been
weighed by the posterior probability of the place where it was made.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.utils.checkpoint import checkpoint

from torchthresh.compiled import Ints
from torchthresh.observations.emission import Emission
from torchthresh.pruning.mesh import laws
from torchthresh.pruning.mesh.curves import EPSILON, Curve, Logs, ceiling, fit, points
from torchthresh.pruning.mesh.integrals import Bulks, integrate, total
from torchthresh.pruning.panels import Coordinates

Law = Callable[[Tensor], Distribution]
"""Takes `[rows]` indices, and gives their distributions, as a batch of shape `[rows, 1]`."""

_SITES_AT_ONCE, _ROWS_AT_ONCE = 24, 3000
# A density whose width is within this many roundings is not integrated, but taken as a point.
_UNRESOLVED = 3e7


class AdaptivePruning:
    """One tree's data. Nothing here is batched.

    Args:
        parents: `[num_nodes]` As in `Tree`.
        moves: `[num_nodes]` Whether a branch has a transition.
        depth: How far below its peak a message's logarithm is held to the tolerance. Beyond that it is ever rougher.
        exact_in_z: Whether `transitions` work in `z`, and so escape the rounding of the trait itself.
    """

    lasting: Tensor | None = None
    """If the trait may stay at the root's value: the edges of a tiny panel that ends there."""
    doubt = 0.0
    """An error that is not carried with the values."""

    def __init__(
        self,
        parents: Ints,
        moves: np.ndarray,
        emission: Emission,
        root: Tensor | Distribution,
        coordinates: Coordinates,
        transitions: laws.Transitions,
        tolerance: float,
        depth: float,
        exact_in_z: bool = False,
    ) -> None:
        self.emission, self.root, self.coordinates, self.transitions = emission, root, coordinates, transitions
        self._depth, self._exact_in_z, self.like = depth, exact_in_z, emission.noise
        self.top = len(parents) - 1
        self.site = np.arange(len(parents))
        """Each node's site, which is known by its highest node."""
        for node in reversed(range(self.top)):
            self.site[node] = node if moves[node] else self.site[parents[node]]
        self.tips: dict[int, list[int]] = {site: [] for site in np.unique(self.site).tolist()}
        self.children: dict[int, list[int]] = {site: [] for site in self.tips}
        self.tolerance = tolerance / len(self.tips)
        for tip in range(len(emission.noise)):
            self.tips[self.site[tip]].append(tip)
        self.height = dict.fromkeys(self.tips, 0)
        for site in list(self.tips)[:-1]:
            above = self.site[parents[site]]
            self.children[above].append(site)
            self.height[above] = max(self.height[above], self.height[site] + 1)
        self.pins: dict[int, list[Tensor]] = {self.top: [root]} if isinstance(root, Tensor) else {}
        for tip in (~emission.point.isnan() & (emission.noise == 0)).nonzero()[:, 0].tolist():
            self.pins.setdefault(self.site[tip], []).append(emission.point[tip])
        bounds = coordinates.place(emission.edges.detach())
        if (bounds.isfinite() & ((bounds < coordinates.limits[0]) | (bounds > coordinates.limits[1]))).any():
            self.doubt = torch.inf
        self.curves: dict[int, Curve] = {}
        self.pinned: dict[int, Logs] = {}

    def log_likelihood(self) -> tuple[Tensor, float]:
        """The value, and a bound on its error."""
        for sites in self.batches():
            self._solve_pinned([site for site in sites if site in self.pins])
            self._solve_free([site for site in sites if site not in self.pins])
        if isinstance(self.root, Tensor):
            found = self.pinned[self.top]
        else:
            found = self._carry([self.top], self.index([0]), self.root_law, None)
        value = found.values.reshape(())
        for first, *others in self.pins.values():
            # A trait that is seen twice has no density, unless the two differ and it is 0.
            if others:
                return value * 0 + (torch.nan if all(each == first for each in others) else -torch.inf), 0.0
        return value, self.doubt + float(found.errors.nan_to_num(torch.inf).sum())

    def batches(self) -> Iterator[list[int]]:
        """Sites that can be taken together, children before their parents."""
        levels: list[list[int]] = [[] for _ in range(self.height[self.top] + 1)]
        for site, height in self.height.items():
            levels[height].append(site)
        for level in levels:
            yield from (level[first : first + _SITES_AT_ONCE] for first in range(0, len(level), _SITES_AT_ONCE))

    def root_law(self, rows: Tensor) -> Distribution:
        assert isinstance(self.root, Distribution)
        return self.root.expand(torch.Size([len(rows), 1]))

    def index(self, values: list[int]) -> Tensor:
        return torch.tensor(values, dtype=torch.int64, device=self.like.device)

    def messages(self, sites: list[int], which: Tensor, z: Tensor) -> Logs:
        """`[rows]` What the sites that `which` picks send up their branches, to a parent at `z`."""
        nodes = self.index(sites)[which]
        return self._carry(sites, which, lambda rows: self.transitions(z[rows, None], nodes[rows, None]), z)

    def _carry(self, sites: list[int], which: Tensor, law: Law, starts: Tensor | None) -> Logs:
        """`[rows]` The probability of the data below a site whose trait has the row's law. A root has no start."""
        places, found = [], []
        is_pinned = self.index([site in self.pins for site in sites]).bool()
        for pinned in True, False:
            some = [site for site in sites if (site in self.pins) == pinned]
            rank = (is_pinned == pinned).cumsum(0) - 1
            for rows in (is_pinned[which] == pinned).nonzero()[:, 0].split(_ROWS_AT_ONCE) if some else ():
                places.append(rows)
                step = partial(self._at_pins, some, law) if pinned else partial(self._over_curves, some, law, starts)
                if torch.is_grad_enabled() and not pinned and len(self.tips) > 40:
                    found.append(checkpoint(step, rows, rank[which[rows]], use_reentrant=False))
                else:
                    found.append(step(rows, rank[which[rows]]))
        order = torch.cat(places).argsort()
        return Logs(*(torch.cat(part)[order] for part in zip(*found, strict=True)))

    def log_stay(self, node: int) -> Tensor:
        """The log of the chance that the trait does not change along a branch."""
        return self.like.new_tensor(-torch.inf)

    def bulks(self, start: Tensor, centre: Tensor, width: Tensor) -> Bulks:
        grain = self.grain(centre)
        unresolved = width < _UNRESOLVED * grain
        hole = torch.where(unresolved, torch.maximum(300 * width, _UNRESOLVED * grain), 0.0)
        return Bulks(centre, width, hole, grain / torch.maximum(width, hole) + 4 * self.grain(start))

    def grain(self, z: Tensor) -> Tensor:
        """How far rounding moves `z`."""
        if self._exact_in_z:
            return EPSILON * z.abs().clamp(1.0, 40.0)
        return EPSILON * (z.abs() + (self.coordinates.outward(z).abs().log() - self.coordinates.log_slope(z)).exp())

    def core(
        self, curves: Curve, which: Tensor, log_density: Callable[[Tensor], Tensor], bulks: Bulks, nodes: Tensor
    ) -> list[Logs]:
        """`[rows, terms]` What an integral left out as a hole: the mass in it, shared between two points."""
        if not bulks.hole.any():
            return []
        sides = self.like.new_tensor([-1.0, 1.0, 0.0])
        centre, hole = bulks.centre[:, None], bulks.hole[:, None]
        rims = (centre + hole * sides[:2]).clamp(*self.coordinates.limits)
        outside = (log_density(rims).clamp(max=600.0).exp() * hole).sum(1, keepdim=True).clamp(max=0.5)
        found = curves.at(which, (centre + bulks.width[:, None] * sides).clamp(*self.coordinates.limits))
        bend = (found.values.detach() @ self.like.new_tensor([0.5, 0.5, -1.0])).nan_to_num(0.0).abs()
        slope = (found.values.detach() @ sides).nan_to_num(0.0).abs()
        errors = found.errors[:, :2] + (bend + slope**2 + outside.detach()[:, 0] ** 2).clamp(max=1.0)[:, None]
        values = torch.where(hole > 0, found.values[:, :2] + ((1 - outside) / 2).log(), -torch.inf)
        return [Logs(values, errors, found.noise[:, :2])]

    def steps(self, site: int) -> Tensor:
        """The `z` at which a site's own factors jump."""
        found = self.steps_of(self.tips[site])
        if site != self.top or isinstance(self.root, Tensor):
            return found
        z = torch.cat([found, *(each.reshape(1) for each in laws.bounds_on(self.coordinates, self.root, self.like))])
        return z[(z > self.coordinates.limits[0]) & (z < self.coordinates.limits[1])]

    def steps_of(self, tips: list[int]) -> Tensor:
        chosen = self.index(tips)
        sharp = (self.emission.noise[chosen] == 0) & self.emission.point[chosen].isnan()
        z = self.coordinates.place(self.emission.edges[chosen][sharp].flatten())
        return z[(z > self.coordinates.limits[0]) & (z < self.coordinates.limits[1])]

    def seeds(self, site: int) -> Tensor:
        """A site's first edges."""
        low, high = self.coordinates.limits
        if self.coordinates.kind == "real":
            ladder = np.append([1.2, 2.5], np.arange(4.5, max(-low, high), 3.0))
        else:
            ladder = np.append([2.0, 4.5], 8.0 * 2.0 ** np.arange(int(np.log2(max(-low, high)))))
        rungs = np.concatenate([-ladder, [0.0], ladder])
        edges, steps = self.like.new_tensor(rungs[(rungs > low + 1) & (rungs < high - 1)]), self.steps(site).detach()
        clear = ((edges[:, None] - steps).abs() > 0.1).all(1)
        return torch.cat([edges[clear], steps, self.like.new_tensor([low, high])]).unique()

    def _solve_pinned(self, sites: list[int]) -> None:
        if sites:
            x = torch.stack([self.pins[site][0] for site in sites])[:, None]
            found = self._own(sites, self.index(list(range(len(sites)))), self.coordinates.inward(x), x)
            self.pinned |= {site: Logs(*(part[row] for part in found)) for row, site in enumerate(sites)}

    def _solve_free(self, sites: list[int]) -> None:
        if not sites:
            return
        curves = fit(partial(self._own, sites), [self.seeds(site) for site in sites], self._allowance)
        if torch.is_grad_enabled():
            sizes = [len(curve.alive) for curve in curves]
            owner = self.index(list(range(len(sites)))).repeat_interleave(self.index(sizes))
            found = self._own(sites, owner, torch.cat([points(each.edges[:-1], each.edges[1:]) for each in curves]))
            curves = [
                Curve.through(moving(curve.edges, self.steps(site)), Logs(*parts))
                for site, curve, *parts in zip(sites, curves, *(part.split(sizes) for part in found), strict=True)
            ]
        self.curves |= dict(zip(sites, curves, strict=True))

    def _allowance(self, values: Tensor, width: Tensor, peak: Tensor) -> Tensor:
        highest, (top, summit) = ceiling(values), values.max(1)
        below = (peak - highest).clamp(min=0.0)
        # However well a polynomial fits, its rounding swamps a peak that is far narrower than the panel.
        hidden = (below == 0) & (highest - top > 1e4) & (summit > 0) & (summit < values.shape[1] - 1)
        allowed = self.tolerance + torch.minimum(self.tolerance * (below / self._depth) ** 8, 0.01 * below)
        return torch.where(hidden, -1.0, allowed)

    def _own(self, sites: list[int], owner: Tensor, z: Tensor, x: Tensor | None = None) -> Logs:
        """`[rows, points]` The probability of the data below the sites that `owner` picks."""
        found = Logs.exact(torch.zeros_like(z))
        tips, row, which = self._members(self.tips, sites, owner)
        if tips:
            at = self.coordinates.outward(z) if x is None else x
            emission = self.emission.take(self.index(tips)[which])
            logit = self.coordinates.logit_at(z if x is None else self.coordinates.place(x))
            factors = emission.log_factor(at[row], logit[row])
            rounding = emission.rounding(at[row].detach(), factors.detach())
            added = Logs(factors, rounding, rounding)
            found = Logs(*(part.index_add(0, row, more) for part, more in zip(found, added, strict=True)))
        children, row, which = self._members(self.children, sites, owner)
        if children:
            sent = self.messages(children, which.repeat_interleave(z.shape[1]), z[row].flatten())
            found = Logs(*(a.index_add(0, row, b.view(len(row), -1)) for a, b in zip(found, sent, strict=True)))
        return found

    def _members(self, of: dict[int, list[int]], sites: list[int], owner: Tensor) -> tuple[list[int], Tensor, Tensor]:
        """The tips or children of the sites in use; and each pair of a row and one of its site's, as two indices."""
        pairs = [(index, member) for index in owner.unique().tolist() for member in of[sites[index]]]
        row, which = (owner[:, None] == self.index([index for index, _ in pairs])).nonzero(as_tuple=True)
        return [member for _, member in pairs], row, which

    def _at_pins(self, sites: list[int], law: Law, rows: Tensor, which: Tensor) -> Logs:
        x, distribution = torch.stack([self.pins[site][0] for site in sites])[which, None], law(rows)
        own = Logs(*(torch.cat(part)[which] for part in zip(*(self.pinned[site] for site in sites), strict=True)))
        found = Logs.exact(laws.log_prob_within(distribution, x)[:, 0])
        with torch.no_grad():
            # Rounding moves the start, which does about what moving the end would.
            z = self.coordinates.inward(x.detach())
            nudge = 8 * self.grain(z) * self.coordinates.log_slope(z).exp()
            moved = (laws.log_prob_within(distribution, x + nudge)[:, 0] - found.values).nan_to_num(0.0, 0.0, 0.0)
            noise = found.noise + moved.detach().abs() / 16
        return own.plus(Logs(found.values, noise, noise))

    def _over_curves(self, sites: list[int], law: Law, starts: Tensor | None, rows: Tensor, which: Tensor) -> Logs:
        coordinates, curves, distribution = self.coordinates, Curve.stack([self.curves[s] for s in sites]), law(rows)
        centre, width = (part[:, 0] for part in laws.bulk_on(coordinates, distribution))
        # Whatever a subclass does on branches, the root has a plain density.
        kind = AdaptivePruning if starts is None else type(self)
        bulks = kind.bulks(self, centre if starts is None else starts[rows], centre, width)

        def log_density(z: Tensor, row: Tensor) -> Tensor:
            return laws.log_density_on(coordinates, law(rows[row]), z)

        terms = [Logs(*(part[:, None] for part in integrate(curves, which, log_density, bulks, self.tolerance / 8)))]
        whole = partial(laws.log_density_on, coordinates, distribution)
        terms += kind.core(self, curves, which, whole, bulks, self.index(sites)[which])
        # Beyond a limit the curve is taken as level. Towards a boundary it may well be; towards infinity, who knows.
        low, high = coordinates.limits
        ends = curves.at(which, self.like.new_tensor([low, high, low + 1, high - 1]).expand(len(rows), -1))
        tails, doubt = laws.log_tails(coordinates, distribution, self.like)
        change = (ends.values[:, :2] - ends.values[:, 2:]).detach().nan_to_num(0.0).abs().clamp(max=1.0)
        doubt = doubt + change + self.like.new_tensor([coordinates.kind == "real", coordinates.kind != "interval"])
        terms.append(Logs(ends.values[:, :2] + tails, ends.errors[:, :2] + doubt, ends.noise[:, :2]))
        return total(*terms)


def moving(edges: Tensor, steps: Tensor) -> Tensor:
    """The edges, with the gradient of the steps that they stand at."""
    at = (edges[:, None] == steps).to(edges.dtype)
    return edges + at @ (steps - steps.detach()) / at.sum(1).clamp(min=1.0)
