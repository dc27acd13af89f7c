// A campus: oidc-provider, with a sign-in page that takes any subject at its word.
//
//   node campus.mjs NODE_MODULES SETTINGS_FILE
import crypto from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { text } from "node:stream/consumers";

const [modules, file] = process.argv.slice(2);
const { default: Provider } = await import(`${modules}/oidc-provider/lib/index.js`);
const { issuer, tls, jwk, client, people, answers } = JSON.parse(readFileSync(file));

const provider = new Provider(issuer, {
  clients: [client, { ...client, client_id: "signed", userinfo_signed_response_alg: "RS256" }],
  jwks: { keys: [jwk] },
  cookies: { keys: [crypto.randomUUID()] },
  claims: { openid: ["sub", "acr"], email: ["email", "email_verified", "eppn"] },
  acrValues: ["password", "mfa"],
  conformIdTokenClaims: false,
  features: { devInteractions: { enabled: false }, jwtUserinfo: { enabled: true } },
  findAccount: (_, sub) => ({
    accountId: sub,
    // `use` is "id_token" or "userinfo", and a person may have claims for only one of them.
    claims: (use) => ({ sub, ...people[sub], ...people[sub]?.[use] }),
  }),
  // It never asks for consent, so a second visit shows no page at all.
  async loadExistingGrant({ oidc }) {
    const grant = new provider.Grant({ clientId: oidc.client.clientId, accountId: oidc.session.accountId });
    grant.addOIDCScope("openid email");
    await grant.save();
    return grant;
  },
});

const form = `<!doctype html><title>Campus</title><form method="post"><input name="subject">
  <button name="acr" value="password">password</button><button name="acr" value="mfa">mfa</button>
  <button>cancel</button></form>`;

async function serve(request, response) {
  const page = (html) => response.setHeader("Content-Type", "text/html").end(html);
  // Somewhere for a test's gateway to bring the browser back to.
  if (request.url.startsWith("/gateway")) return page("<!doctype html><title>Gateway</title>");
  const fixed = JSON.parse(readFileSync(answers))[request.url];
  if (fixed) {
    const body = JSON.stringify(fixed.body).replace("AUTHORIZATION", request.headers.authorization);
    return response.writeHead(fixed.status, { "Content-Type": "application/json" }).end(body);
  }
  if (!request.url.startsWith("/interaction/")) return provider.callback()(request, response);
  if (request.method === "GET") return page(form);
  const { subject, acr } = Object.fromEntries(new URLSearchParams(await text(request)));
  const result = acr ? { login: { accountId: subject, acr } } : { error: "access_denied" };
  return provider.interactionFinished(request, response, result);
}

createServer(tls, serve).listen(new URL(issuer).port, "127.0.0.1");
