import asyncio
import traceback

import pytest
from asgiref.sync import sync_to_async

from schoolsoft_auth.secrecy import Secret, confidential


def fail(secret):
    raise KeyError


@confidential
def fail_twice(secret):
    try:
        fail(secret)
    except KeyError:
        raise ValueError from None


def test_the_whole_chain_keeps_its_lines_and_loses_its_variables():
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


def test_a_coroutine_that_is_handling_another_error_goes_on():
    async def view():
        try:
            fail("")
        except KeyError:
            with pytest.raises(ValueError, match=r"^$"):
                await sync_to_async(fail_twice)("")
        return "finished"

    assert asyncio.run(asyncio.wait_for(view(), 10)) == "finished"


def test_a_secret_is_text_that_does_not_show_itself():
    assert (Secret("a") + "b", "a" in repr([Secret("a")])) == ("ab", False)
