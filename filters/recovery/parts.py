"""The supervisors of a model's independent parts. Its belief holds one of each."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from zakai.filters.kernels.equations import Equations
from zakai.filters.model.description import Model
from zakai.filters.model.parts import Part, ties_priors
from zakai.filters.recovery.supervisor import Supervisor
from zakai.filters.solvers.judgement import HEADER, Header
from zakai.filters.solvers.mixture.solver import mixture_layout
from zakai.filters.solvers.protocol import Belief, Layout, Plan, Solver

PARTS = "parts"  # in place of a method


def product_of(beliefs: Sequence[Belief]) -> Belief:
    header, causes = np.zeros(HEADER), 0
    for belief in beliefs:
        header[Header.LOG_LIKELIHOOD] += belief.vector[Header.LOG_LIKELIHOOD]
        causes |= int(belief.vector[Header.CAUSES])
    header[Header.CAUSES] = causes
    return Belief(Layout(PARTS, len(beliefs)), header, tuple(beliefs))


class PartsSupervisor(Supervisor):
    """A run whose own prior ties the parts together, or one stored whole, is supervised whole."""

    def __init__(
        self,
        model: Model,
        eq: Equations,
        solvers: Callable[[Layout], Solver],
        parts: Sequence[tuple[Part, Supervisor]],
    ) -> None:
        super().__init__(model, eq, Plan(mixture_layout(model), True, True), solvers)
        self.parts = tuple(parts)

    @cached_property
    def chosen(self) -> Plan:
        plans = [supervisor.plan for _, supervisor in self.parts]
        errors = [plan.estimated_error for plan in plans if plan.estimated_error is not None]
        each = (
            f"{plan.layout.method} for {', '.join(part.model.state_names)}"
            for (part, _), plan in zip(self.parts, plans, strict=True)
        )
        return Plan(
            Layout(PARTS, len(plans)),
            reason=f"its parts do not interact, and are filtered apart: {'; '.join(each)}",
            estimated_error=max(errors) if len(errors) == len(plans) else None,
        )

    @cached_property
    def stride(self) -> int:
        return max(int(1 / sum(1 / supervisor.stride for _, supervisor in self.parts)), 1)

    @property
    def is_whole(self) -> bool:
        """Whether runs from its prior are."""
        return ties_priors(self.prior_model, (part for part, _ in self.parts))

    def _placed_prior(self) -> Belief:
        if self.is_whole:
            return super()._placed_prior()
        return product_of([supervisor.prior for _, supervisor in self.parts])

    def starting_from(self, model: Model) -> Supervisor:
        other = super().starting_from(model)
        other.parts = tuple(
            (part, supervisor.starting_from(part.with_priors_of(model)))
            for part, supervisor in self.parts
        )
        return other
