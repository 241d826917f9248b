"""`make test-trainers` runs this, in an environment that has those libraries."""

from tests.test_docs import TRAINERS, run


def test_the_recipes_reach_their_known_answers(monkeypatch):
    monkeypatch.setenv("DDE_BACKEND", "jax")
    run(TRAINERS)
