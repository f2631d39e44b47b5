from tenantrpc.loader.registry import load_procedures


def test_the_procedures_that_need_no_caller_are_a_known_few():
    assert {name for name, procedure in load_procedures().items() if procedure.public} == {
        "apiKeys.reportLeak",
        "rpc.discover",
        "session.acceptInvite",
        "session.inspectInvite",
        "session.login",
        "session.logout",
        "session.usePortalLink",
    }
