"""What an app may declare as a job, and what its params keep."""

import textwrap

import pytest

from server.settings import SetupError
from tenantrpc import ApiError, testing
from tenantrpc.loader.registry import load_api

HEAD = """\
from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any
from pydantic import AfterValidator, BaseModel, Field, SecretStr
from tenantrpc import Context, Job, JobStatus, Router, System
work = Router("work")
class Input(BaseModel):
    text: str = ""
class Odd(BaseModel):
    hook: Callable[[], None]
"""
PLAIN = "async def f(ctx: Context) -> None: ..."


@pytest.mark.parametrize(
    ("decorator", "handler", "cause"),
    [
        ('job("a.b")', PLAIN, "cannot be a job's name"),
        ('job("a", attempts=0)', PLAIN, "attempts=0"),
        ('job("a", timeout="600")', PLAIN, "timeout='600'"),
        ('job("a")', "def f(ctx: Context) -> None: ...", "async def handler"),
        ('job("a")', "async def f(ctx, params: Input) -> None: ...", "async def handler"),
        ('job("a")', "async def f(ctx: Context, rows: list) -> None: ...", "params: YourModel"),
        ('job("a")', "async def f(ctx: Context): ...", "-> None"),
        ('job("a")', "async def f(system: System) -> None: ...", "ctx: Context"),
        ('job("a")', "async def f(ctx: Context, params: Odd) -> None: ...", "cannot be stored"),
        ('job("a")\n@work.schedule("a", "* * * * *")', PLAIN, "already declared"),
        ('schedule("a", "* * * * *")', "async def f(ctx: Context, params: Input) -> None: ...", "System"),
        ('schedule("a", "61 * * * *")', PLAIN, "Bad minute"),
        ('schedule("a", "0 0 30 2 *")', PLAIN, "Bad day-of-month"),
        ('schedule("a", "daily")', PLAIN, "is no cron line"),
        ('schedule("a", "0 30 2 * * *")', PLAIN, "is no cron line"),
        ('schedule("a", "0 3 * * *", timezone="Oslo")', PLAIN, "'Oslo' is no time zone"),
        ('schedule("a", "0 3 * * *", timezone="../x")', PLAIN, "is no time zone"),
    ],
)
def test_a_fault_in_a_declaration_stops_the_start_with_its_place_and_cause(
    tmp_path, decorator, handler, cause
):
    path = tmp_path / "app.py"
    path.write_text(f"{HEAD}@work.{decorator}\n{handler}\n")
    with pytest.raises(SetupError, match=r"app\.py, line 1[23]: ") as refusal:
        load_api(str(path))
    assert cause in str(refusal.value)


async def test_params_reach_a_job_as_they_were_given_and_a_wrong_enqueue_says_why(tmp_path):
    app = """
        Tag = Annotated[str, AfterValidator(lambda text: f"#{text}")]

        class Tagged(BaseModel):
            id: str
            tagged: Tag

        class Rich(BaseModel):
            id: int
            token: SecretStr
            hidden: str = Field(exclude=True)
            tagged: Tag = Field(alias="tag")
            price: Decimal
            at: datetime
            labels: dict[str, Any]
            left_out: int = 0
            parts: dict[str, list[Input]] = {}
            raw: bytes = Field(default_factory=lambda: b"\\xff")

        def shown(params):
            plain = {"token": params.token.get_secret_value(), "at": params.at.timestamp()}
            given = params.model_dump(exclude_unset=True)
            return repr([dict(params) | plain, sorted(given), given["parts"]])

        @work.job("show")
        async def show(ctx: Context, params: Rich) -> str:
            record = await ctx.collection("tagged", Tagged).insert({"tagged": params.tagged})
            assert record.tagged == "#t"
            return shown(params)

        @work.mutation("start", scope=None)
        async def start(ctx: Context, params: Rich) -> tuple[str, JobStatus]:
            return shown(params), await ctx.enqueue(show, params)

        @work.mutation("misuse", scope=None)
        async def misuse(ctx: Context) -> list[str]:
            faults = []
            for job, params in ((start, None), (show, Input()), (show, {"id": "one"})):
                try:
                    await ctx.enqueue(job, params)
                except Exception as error:
                    faults.append(str(error))
            return faults

        @work.query("status", scope=None)
        async def status(ctx: Context, params: Input) -> JobStatus:
            return await ctx.job(params.text)
    """
    (tmp_path / "app.py").write_text(HEAD + textwrap.dedent(app))
    async with testing.serve(tmp_path / "app.py") as server:
        tenant = await server.tenant()
        fields = {"id": 7, "token": "s3", "hidden": "h", "tag": "t", "price": "1.10", "labels": {"$a.b": [1]}}
        fields["parts"] = {"a": [{}, {"text": ""}]}
        given, job = await tenant.call("work.start", fields | {"at": "2030-01-01T01:00:00+01:00"})
        assert "'#t'" in given
        undeclared, another_model, invalid = await tenant.call("work.misuse")
        assert "@router.job" in undeclared
        assert "as Rich" in another_model
        assert "id" in invalid

        await server.restart()
        assert (await tenant.call("work.status", {"text": job["id"]}))["state"] == "waiting"
        await server.run_jobs()
        assert (await tenant.call("work.status", {"text": job["id"]}))["result"] == given

        (tmp_path / "next.py").write_text(f'{HEAD}@work.job("other")\n{PLAIN}\n')
        await server.restart(app=tmp_path / "next.py")
        with pytest.raises(ApiError, match="no procedure"):
            await tenant.call("work.misuse")
