import { readFileSync } from "node:fs";
import { parseOpenRPCDocument } from "@open-rpc/schema-utils-js";

const document = await parseOpenRPCDocument(JSON.parse(readFileSync(process.argv[2], "utf8")));
console.log(`${document.methods.length} methods`);
