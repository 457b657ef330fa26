import pytest


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("create a --role aggregator --aggregator north", "needs --portfolio"),
        ("create a --role auditor --aggregator north", "does not narrow"),
        ("create a --role aggregator --portfolio fleet --aggregator @operator", "cannot start with @"),
        ("create a/b --role operator", "letters, digits"),
        ("revoke nobody", "no token named"),
    ],
)
def test_mistakes_are_refused(cli, arguments, cause):
    assert cause in cli("token", *arguments.split(), status=2).err


def test_a_misspelt_aggregator_is_pointed_out(cli, fleet):
    made = cli(
        "token", "create", "a", "--role", "aggregator", "--portfolio", "fleet", "--aggregator", "nroth"
    )
    assert "no homes in fleet" in made.err
