"""How the input and the result of an app's own procedure cross the wire."""

from typing import Any

from pydantic import BaseModel

from schemas.errors import invalid_input
from schemas.zoned_times import unusable_times
from server.json_text import dumps
from server.rpc.procedure import Procedure


class OwnProcedure(Procedure):
    """A procedure of the operator's, with checks that our own models do not need.

    pydantic's plain `datetime` takes a time with no zone, which the rest of the API refuses.
    """

    def parse(self, params: Any) -> tuple[BaseModel, ...]:
        arguments = super().parse(params)
        if issues := [issue for argument in arguments for issue in unusable_times(argument, [])]:
            raise invalid_input(issues)
        return arguments

    def dump(self, result: Any) -> Any:
        dumped = super().dump(result)
        # What JSON cannot carry has to fail here, where it costs this call and not its whole batch.
        dumps(dumped)
        return dumped
