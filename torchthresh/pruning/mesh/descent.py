"""The posteriors that follow from `AdaptivePruning`, from the root down."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning.densities import Points
from torchthresh.pruning.mesh import laws
from torchthresh.pruning.mesh.adaptive import AdaptivePruning, Law, moving
from torchthresh.pruning.mesh.curves import ORDER, Curve, Evaluate, Logs, ceiling, fit, points, roughness
from torchthresh.pruning.mesh.integrals import integrate, total
from torchthresh.pruning.mesh.noisy import NoisyTips
from torchthresh.pruning.panels import PanelDensities, gauss
from torchthresh.pruning.posteriors import Group

_NEGLIGIBLE = 45.0


class _Posterior(NamedTuple):
    """A site's posterior, or that divided by a child's message."""

    curve: Curve | None
    """Its density in `z`."""
    spots: Tensor
    """The `z` at which it has point masses: its pin; or else the two limits, and perhaps the root's value."""
    log_masses: Tensor


class Descent:
    """`pruning` has found its likelihood, which is finite."""

    def __init__(self, pruning: AdaptivePruning, log_likelihood: Tensor, tolerance: float) -> None:
        self._pruning, self._tolerance, self._coordinates = pruning, tolerance, pruning.coordinates
        self._limits = pruning.like.new_tensor(pruning.coordinates.limits)
        self._found: dict[int, _Posterior] = {}
        self.error = 0.0
        """How far any posterior's total is from 1."""
        self._densities: dict[int, PanelDensities] = {}
        for site, (x, *_) in pruning.pins.items():
            self._found[site] = _Posterior(None, self._coordinates.inward(x).reshape(1), x.new_zeros(1))
        if pruning.top not in pruning.pins:
            self._solve(pruning.top, partial(self._from_root, log_likelihood), None)
        for site in reversed(pruning.children):
            for child in pruning.children[site]:
                if child not in pruning.pins:
                    above = self._without(child, self._found[site])
                    stayed = above.log_masses[-1:] + pruning.log_stay(child)
                    self._solve(child, partial(self._from_above, child, above), stayed)

    def groups(self, first: int, noisy: bool) -> Iterator[Group]:
        """`first` is the target of the tree's first node. If `noisy`, a tip stands for its trait plus noise."""
        pruning, emission = self._pruning, self._pruning.emission
        for node, site in enumerate(pruning.site.tolist()):
            found = Points(pruning.pins[site][0].reshape(1, 1)) if site in pruning.pins else self._densities[site]
            target = np.array([first + node])
            if noisy and node < len(emission.noise) and emission.noise[node] > 0:
                yield Group(target, NoisyTips.of(found, emission.take(pruning.index([node]))))
            else:
                yield Group(target, found)

    def _solve(self, site: int, outside: Evaluate, stayed: Tensor | None) -> None:
        """`outside` gives the density of the trait and the other data; and at infinite `z`, the mass beyond a limit.

        `stayed` is the like for a trait that has kept the root's value, if it can.
        """
        pruning = self._pruning
        own = Curve.stack([pruning.curves[site]])

        def evaluate(owner: Tensor, z: Tensor) -> Logs:
            return own.at(owner, z.clamp(*self._coordinates.limits)).plus(outside(owner, z))

        steps = pruning.steps(site)
        steps = steps if pruning.lasting is None else torch.cat([steps, pruning.lasting[:1]])
        (curve,) = fit(evaluate, [torch.cat([own.edges[0], steps]).detach().unique()], self._allowance)
        edges, first = curve.edges, pruning.index([0])
        if torch.is_grad_enabled():
            found = evaluate(first.expand(len(curve.alive)), points(edges[:-1], edges[1:]))
            curve = Curve.through(moving(edges, steps), found)
        # Only a negligible panel should fit this badly, but its polynomial may soar. The total shows if it was not.
        curve = curve._replace(alive=curve.alive & (curve.errors.amin(1) < 1))
        beyond = evaluate(first, self._limits[None] * torch.inf).values[0]
        z, weights = gauss(curve.edges, ORDER)
        panels = torch.arange(len(z), device=z.device)
        logs = Curve.stack([curve]).within(first.expand(len(z)), panels, z)
        masses = logs.masked_fill(~curve.alive[:, None], -torch.inf).clamp(max=600.0).exp() * weights
        likely = curve.alive & (masses.detach().sum(1).log() > -_NEGLIGIBLE)
        spots, log_masses = self._limits, beyond
        if pruning.lasting is not None and stayed is not None:
            at_root = stayed + own.at(first, pruning.lasting[None, 1:]).values[0]
            spots, log_masses = torch.cat([spots, pruning.lasting[1:]]), torch.cat([beyond, at_root])
            shares = gauss(z.new_tensor([0.0, 1.0]), ORDER)[1]
            masses = masses + (edges[1:, None] == pruning.lasting[1]) * shares * at_root.exp()
        whole = masses.sum() + beyond.exp().sum()
        self.error = max(self.error, float((whole.detach() - 1).abs().nan_to_num(torch.inf)))
        self._found[site] = _Posterior(curve._replace(alive=likely), spots, log_masses)
        self._densities[site] = PanelDensities(
            self._coordinates, curve.edges[None], masses[None] / whole, beyond.exp()[None] / whole
        )

    def _allowance(self, values: Tensor, width: Tensor, peak: Tensor) -> Tensor:
        """The density itself must fit too, or none is allowed. Panels are held to their share of the mass."""
        log_mass, top = (ceiling(values) + width.log()).clamp(max=0.0), values.amax(1, keepdim=True)
        allowed = self._tolerance * (-log_mass).clamp(max=600.0).exp()
        resolved = ~(roughness((values - top).exp()) > allowed)
        return torch.where(resolved, torch.minimum(allowed, 0.1 - 0.2 * log_mass), -1.0)

    def _without(self, child: int, above: _Posterior) -> _Posterior:
        pruning = self._pruning

        def divided(values: Tensor, z: Tensor) -> Tensor:
            sent = pruning.messages([child], pruning.index([0]).expand(z.numel()), z.flatten()).values.view(z.shape)
            return torch.where(sent == -torch.inf, sent, values - sent)

        log_masses = divided(above.log_masses, above.spots)
        if above.curve is None or not above.curve.alive.any():
            return _Posterior(None, above.spots, log_masses)
        edges, panels = above.curve.edges, above.curve.alive.nonzero()[:, 0]
        z = points(edges[:-1], edges[1:]).detach()
        some = divided(Curve.stack([above.curve]).within(torch.zeros_like(panels), panels, z[panels]), z[panels])
        values = torch.full_like(z, -torch.inf).index_copy(0, panels, some)
        return _Posterior(Curve.stack([Curve.through(edges, Logs.exact(values))]), above.spots, log_masses)

    def _log_kernel(self, law: Law, starts: Tensor, z: Tensor) -> Tensor:
        """`[rows, columns]` From each of `starts` to the row's `z`; or if that is infinite, to beyond the limit."""
        distribution, ends = law(starts.reshape(-1)), z[:, None].expand_as(starts).reshape(-1, 1)
        found = laws.log_density_on(self._coordinates, distribution, ends.clamp(*self._coordinates.limits))
        if ends.isinf().any():
            tails = laws.log_tails(self._coordinates, distribution, z)[0]
            found = torch.where(ends.isinf(), tails.gather(1, (ends > 0).long()), found)
        return found.view(starts.shape)

    def _from_root(self, log_likelihood: Tensor, _: Tensor, z: Tensor) -> Logs:
        found = self._log_kernel(self._pruning.root_law, z.reshape(-1, 1), z.flatten())
        return Logs.exact(found.view(z.shape) - log_likelihood)

    def _from_above(self, site: int, above: _Posterior, _: Tensor, z: Tensor) -> Logs:
        pruning, ends = self._pruning, z.flatten()

        def law(starts: Tensor) -> torch.distributions.Distribution:
            return pruning.transitions(starts[:, None], pruning.index([site]).expand(len(starts), 1))

        terms = [Logs.exact(self._log_kernel(law, above.spots.expand(len(ends), -1), ends) + above.log_masses)]
        within = ends.clamp(*self._coordinates.limits)
        centre, width = (part[:, 0] for part in laws.bulk_on(self._coordinates, law(within)))
        # A narrow density leads to `z` from about as far on one side as it leads from `z` on the other.
        bulks = pruning.bulks(within, torch.where(width < 0.1, 2 * within - centre, within), width)
        bulks = bulks._replace(hole=torch.where(ends.isinf(), 0.0, bulks.hole))
        if above.curve is not None:
            which = torch.zeros_like(ends, dtype=torch.int64)

            def log_density(starts: Tensor, row: Tensor) -> Tensor:
                return self._log_kernel(law, starts, ends[row])

            found = integrate(above.curve, which, log_density, bulks, self._tolerance / 8)
            terms.append(Logs(*(part[:, None] for part in found)))
            core = pruning.core(above.curve, which, lambda rims: self._log_kernel(law, rims, ends), bulks, which + site)
            terms += [each._replace(values=each.values.masked_fill(ends.isinf()[:, None], -torch.inf)) for each in core]
        found = total(*terms)
        noise = found.noise + bulks.noise
        return Logs(*(part.view(z.shape) for part in (found.values, noise, noise)))
