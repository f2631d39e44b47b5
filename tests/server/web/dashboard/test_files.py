from yarl import URL


async def test_the_page_is_served_with_a_strict_policy_and_revalidated(server, http):
    for path, kind in [("", "text/html"), ("/", "text/html"), ("/lib/api.js", "text/javascript")]:
        address = f"{server.url}/dashboard{path}"
        async with http.get(address) as response:
            assert (response.status, response.content_type) == (200, kind)
        directives = [each.split() for each in response.headers["Content-Security-Policy"].split(";")]
        policy = {name: sources for name, *sources in directives}
        assert policy["default-src"] == policy["frame-ancestors"] == ["'none'"]
        assert policy.pop("img-src") == ["'self'", "data:"]
        assert {source for sources in policy.values() for source in sources} == {
            "'none'",
            "'self'",
            "'script'",
        }
        async with http.get(address, headers={"If-None-Match": response.headers["ETag"]}) as again:
            assert again.status == 304


async def test_nothing_but_the_dashboards_own_files_is_served(server, http):
    for path in ("missing.js", "lib", "../routes.py", "%2e%2e/routes.py", "%00"):
        async with http.get(URL(f"{server.url}/dashboard/{path}", encoded=True)) as response:
            assert (response.status, (await response.json())["error"]["data"]["reason"]) == (404, "NOT_FOUND")
