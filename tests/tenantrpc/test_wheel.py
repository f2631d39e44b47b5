import subprocess
import sys
import sysconfig

from tests.support.processes import ROOT


async def test_the_built_wheel_serves_outside_the_checkout(launch, first_admin, tmp_path):
    def python(*arguments):
        subprocess.run([sys.executable, "-m", *arguments], check=True, capture_output=True)

    python("build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    python(
        "pip", "install", "--no-deps", "--no-index", "--target", tmp_path / "site", *tmp_path.glob("*.whl")
    )
    # -S leaves out the link to the checkout; the dependencies come from this environment.
    path = f"{tmp_path / 'site'}:{sysconfig.get_path('purelib')}"
    server = launch(command=[sys.executable, "-S", tmp_path / "site/bin/tenantrpc"], env={"PYTHONPATH": path})
    assert await first_admin(server).outcome() == "OK"
