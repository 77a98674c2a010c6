import traceback

import pytest

from schoolsoft_auth.redaction import Secret, hide_locals


def fail(secret):
    raise KeyError


@hide_locals
def fail_twice(secret):
    try:
        fail(secret)
    except KeyError:
        raise ValueError from None


def test_hide_locals_clears_variables_but_keeps_lines_in_chained_exceptions():
    with pytest.raises(ValueError, match=r"^$") as caught:
        fail_twice("planted" + "Secret")
    chain = traceback.TracebackException.from_exception(
        caught.value.__context__, capture_locals=True
    )
    assert [frame.line for frame in chain.stack] == ["fail(secret)", "raise KeyError"]
    frames = traceback.walk_tb(caught.tb.tb_next)
    assert "plantedSecret" not in repr(
        [[f.locals for f in chain.stack], [f.f_locals for f, _ in frames]]
    )


def test_the_error_that_the_caller_is_handling_keeps_its_variables():
    try:
        fail("the caller's")
    except KeyError as error:
        frame = error.__traceback__.tb_next.tb_frame
        with pytest.raises(ValueError, match=r"^$"):
            fail_twice("")
    assert frame.f_locals == {"secret": "the caller's"}


def test_a_secret_is_a_string_with_a_masked_repr():
    assert (Secret("a") + "b", "a" in repr([Secret("a")])) == ("ab", False)
