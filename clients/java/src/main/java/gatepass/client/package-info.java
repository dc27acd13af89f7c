/**
 * A science gateway's side of Gatepass.
 *
 * <pre>{@code
 * var client = new Client("https://portal.example.org/oauth", consumerKey, key, Options.DEFAULT);
 *
 * var pending = client.requestCertificate("https://gateway.example.org/back");
 * // Store pending in the user's session, and send the browser to pending.url().
 *
 * // The callback brings oauth_token and oauth_verifier.
 * var credential = client.getCertificate(pending, token, verifier);
 * credential.write(Path.of("x509up_alice"));
 * }</pre>
 *
 * <p>{@link gatepass.client.OAuth2Client} adds renewal, SSH certificates and Slurm tokens.
 */
package gatepass.client;
