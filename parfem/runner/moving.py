"""Step a case in time on a mesh that follows its solution."""

from typing import Any

from parfem.adaptivity.estimate import Estimator
from parfem.adaptivity.loop import Goal, refuse_beyond
from parfem.adaptivity.moving.follower import Follower
from parfem.adaptivity.moving.pursuit import Pursuit
from parfem.case.model.build import build_model
from parfem.case.schema import AdaptSection, TimeSection
from parfem.fem.function import Function
from parfem.resolution.in_space import Thin
from parfem.runner import solvers
from parfem.runner.limits import Limits
from parfem.runner.remeshing import Refinement, rebuilt
from parfem.runner.results import Results
from parfem.runner.stepping import Stepping
from parfem.stepping.integrator import Step
from parfem.stepping.state import State


class Moving(Stepping):
    """The host of a `Pursuit`. All of it is collective."""

    def __init__(
        self, results: Results, limits: Limits, section: TimeSection, asked: AdaptSection
    ) -> None:
        self.results, self._section, case = results, section, results.model.case
        results.phases.switch("adapt")
        if results.refinement is None:
            mesh, refinement = rebuilt(results.model.mesh, [], moves=True)
            results.move_to(build_model(case, mesh, True), refinement)
            with case.blamed("adapt"):
                refuse_beyond(results.model.u, asked.max_unknowns)
        u, tree = results.model.u, results.refinement.tree if results.refinement else None
        assert tree is not None
        self._pursuit = Pursuit(self, u, *tree, Goal(**asked.model_dump()))
        results.outcome |= {"adaptations": 0, "most_unknowns": u.space.dim()}
        if results.resumed:
            self._pursuit.follower.recall(results.resumed.numbers["adapting"]["memory"])
            results.outcome |= results.resumed.numbers["adapting"]["counts"]
        else:
            self._pursuit.fit_initial_data()
        results.further_numbers = self._numbers
        super().__init__(results, limits, section)

    def _numbers(self) -> dict:
        counts = {key: self.results.outcome[key] for key in ("adaptations", "most_unknowns")}
        return {"adapting": {"memory": self._pursuit.follower.memory(), "counts": counts}}

    def pose_on(self, follower: Follower) -> None:
        results, outcome = self.results, self.results.outcome
        model = build_model(results.model.case, follower.mesh, quiet=True)
        results.move_to(model, Refinement(tree=(follower.forest, follower.leaves)))
        outcome["adaptations"] += 1
        outcome["most_unknowns"] = max(outcome["most_unknowns"], model.u.space.dim())

    def start(self) -> list[tuple[Function, Any]]:
        self.results.model.start_time()
        solvers.set_initial_values(self.results.model)
        return self.results.model.initial_data()

    def thin_at_start(self) -> list[Thin]:
        self.results.model.start_time()
        return solvers.thin_at_start(self.results.model, self.scrutiny)

    def take_up(self, state: State, vouched: State | None) -> None:
        self.results.state = state
        self.integrator.go_on_from(state, vouched)

    def estimator(self) -> Estimator:
        model, section = self.results.model, self._section
        with model.case.blamed("adapt"):
            return Estimator(model.residual, model.u, model.bcs, section.end - section.start)

    def _look_and_begin(self) -> None:
        """The data are looked at as their times come, on the meshes for those."""
        self.begin(self.results.resumed)
        self.integrator.warn_of_steps()

    def _proposed(self) -> Step:
        while True:
            step = super()._proposed()
            with self.results.phases.within("adapt"):
                if self._pursuit.judged(step):
                    return step
