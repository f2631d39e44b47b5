// Runs named checks one after another, and reports every one that fails.
export async function runChecks(checks) {
  let failed = false;
  for (const [name, check] of Object.entries(checks)) {
    try {
      await check();
    } catch (error) {
      failed = true;
      console.error(`${name}: ${error.message}`);
    }
  }
  if (failed) process.exit(1);
  console.log("passed");
}
