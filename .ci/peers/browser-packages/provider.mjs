// An OpenID provider for the console's tests: oidc-provider http://localhost:PORT CLIENTS_JSON ACCOUNTS_JSON
// Its login page takes any password. ACCOUNTS_JSON maps a login to its claims.
import Provider from "oidc-provider";

const [address, clients, accounts] = process.argv.slice(2);
const issuer = new URL(address);
const claimsOf = JSON.parse(accounts);

const provider = new Provider(issuer.origin, {
  clients: JSON.parse(clients),
  pkce: { required: () => true },
  claims: { email: ["email", "email_verified"], profile: ["name"], groups: ["groups"] },
  // As most company providers do, put the scopes' claims in the ID token.
  conformIdTokenClaims: false,
  findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ ...claimsOf[sub], sub }) }),
});
provider.listen(Number(issuer.port), "127.0.0.1");
