openapi: 3.1.0
info:
  title: Gatepass
  version: 0.1.0
  description: |
    The endpoints of Gatepass's edge. A gateway, or a person's own computer, gets short-lived SSH
    certificates, X.509 certificates and tokens for Slurm, storage and APIs here once the user has approved.

    The paths are those of a site whose `edge.public_url` ends in `/oauth`, and whose `oauth2.url` ends
    in `/oauth2`. A site with no `[oauth2]` section has nothing under `/oauth2`.

    A parameter that is shown in the form of a POST to an OAuth endpoint may be in the query instead.
    The query `?ping` on any path gets 204. The manual's pages oauth2.md, registration.md, oauth1.md
    and http.md, which are beside this file, give the rules that a schema cannot.
servers:
  - url: https://{host}
    variables:
      host: {default: portal.example.org}
security: []
tags:
  - {name: OAuth 2, description: 'Getting, renewing and ending a grant.'}
  - {name: Registration, description: 'How a gateway joins, and keeps its own record.'}
  - {name: Credentials, description: 'What an access token buys, and what a cluster needs to check it.'}
  - {name: Resources, description: 'What a storage service or an API needs to check its tokens.'}
  - {name: OAuth 1.0a, description: 'The older protocol, in which one sign-in gives one X.509 certificate.'}
  - {name: Pages, description: 'What a browser sees. A form that comes from another site gets 403.'}

paths:
  /oauth2/.well-known/openid-configuration:
    get:
      operationId: discover
      tags: [OAuth 2]
      summary: Learn what the site offers
      responses: &metadata
        '200':
          description: The site's OpenID Connect metadata.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Metadata'}
        default: {$ref: '#/components/responses/ErrorPage'}

  /.well-known/oauth-authorization-server/oauth2:
    get:
      operationId: discoverByRfc8414
      tags: [OAuth 2]
      summary: Learn the same at RFC 8414's address
      responses: *metadata

  /oauth2/.well-known/oauth-authorization-server:
    get:
      operationId: discoverBelowTheIssuer
      tags: [OAuth 2]
      summary: Learn the same where some libraries look for RFC 8414's address
      responses: *metadata

  /oauth2/jwks:
    get:
      operationId: getSigningKeys
      tags: [OAuth 2]
      summary: Get the keys that sign ID tokens
      responses:
        '200':
          description: The key in use, the next one and the last one.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/KeySet'}
        default: {$ref: '#/components/responses/ErrorOrPage'}

  /oauth2/authorize:
    get:
      operationId: authorize
      tags: [OAuth 2]
      summary: Ask the user for a grant
      description: Send the user's browser here.
      parameters:
        - name: request
          in: query
          required: true
          schema: {$ref: '#/components/schemas/AuthorizationRequest'}
      responses:
        '303': {$ref: '#/components/responses/AuthorizationRedirect'}
        default: {$ref: '#/components/responses/ErrorPage'}
    post:
      operationId: authorizeByPost
      tags: [OAuth 2]
      summary: Ask the user for a grant, with a form
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: {$ref: '#/components/schemas/AuthorizationRequest'}
      responses:
        '303': {$ref: '#/components/responses/AuthorizationRedirect'}
        default: {$ref: '#/components/responses/ErrorPage'}

  /oauth2/device_authorization:
    post:
      operationId: authorizeDevice
      tags: [OAuth 2]
      summary: Ask for a personal grant from a computer with no browser
      description: This is RFC 8628. It is there only with `[personal]`, unless `device_flow` is false.
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              allOf: [{$ref: '#/components/schemas/PersonalRequest'}]
              required: [client_id, public_key]
              properties:
                client_id: {type: string, const: gatepass-login}
                resource: {$ref: '#/components/schemas/ResourceName'}
                scope: {$ref: '#/components/schemas/Scope'}
      responses:
        '200':
          description: The code for the user to type, and the code with which to poll `/oauth2/token`.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/DeviceAuthorization'}
        default: {$ref: '#/components/responses/Error'}

  /oauth2/token:
    post:
      operationId: getTokens
      tags: [OAuth 2]
      summary: Redeem a code, renew a grant, or exchange a token for a credential
      security: [{clientSecret: []}, {}]
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: {$ref: '#/components/schemas/TokenRequest'}
      responses:
        '200': {$ref: '#/components/responses/Tokens'}
        default: {$ref: '#/components/responses/Error'}
    get:
      operationId: getTokensByGet
      tags: [OAuth 2]
      summary: Redeem a code or renew a grant, as OA4MP's client does
      description: This puts secrets in a URL, so it gets 405 unless staff have set `--token-by-get true`.
      security: [{clientSecret: []}, {}]
      parameters:
        - name: request
          in: query
          required: true
          schema: {$ref: '#/components/schemas/TokenRequest'}
      responses:
        '200': {$ref: '#/components/responses/Tokens'}
        default: {$ref: '#/components/responses/Error'}

  /oauth2/userinfo:
    get:
      operationId: getUser
      tags: [OAuth 2]
      summary: Learn who the user is
      security: [{accessToken: []}, {}]
      parameters:
        - name: request
          in: query
          schema: {$ref: '#/components/schemas/AccessToken'}
      responses:
        '200': {$ref: '#/components/responses/User'}
        default: {$ref: '#/components/responses/Error'}
    post:
      operationId: getUserByPost
      tags: [OAuth 2]
      summary: Learn who the user is, with a form
      security: [{accessToken: []}, {}]
      requestBody:
        content:
          application/x-www-form-urlencoded:
            schema: {$ref: '#/components/schemas/AccessToken'}
      responses:
        '200': {$ref: '#/components/responses/User'}
        default: {$ref: '#/components/responses/Error'}

  /oauth2/revoke:
    post:
      operationId: revoke
      tags: [OAuth 2]
      summary: End a grant
      description: An access token of the same grant, as a Bearer header, can take the place of the client's proof.
      security: [{clientSecret: []}, {accessToken: []}, {}]
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              allOf: [{$ref: '#/components/schemas/Client'}]
              required: [token]
              properties:
                token: {type: string, description: An access token or a refresh token of the grant.}
      responses:
        '200':
          description: The whole grant has ended, or the token was not known.
        default: {$ref: '#/components/responses/Error'}

  /oauth2/introspect:
    post:
      operationId: introspect
      tags: [OAuth 2]
      summary: Ask whether a token would work
      description: Except for a refresh token, the same token as a Bearer header can take the place of the client's proof.
      security: [{clientSecret: []}, {accessToken: []}, {}]
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              allOf: [{$ref: '#/components/schemas/Client'}]
              required: [token]
              properties:
                token: {type: string, description: 'One of the gateway''s own tokens: an access token, a refresh token or a resource''s.'}
      responses:
        '200': {$ref: '#/components/responses/Introspection'}
        default: {$ref: '#/components/responses/Error'}

  /oauth2/register:
    post:
      operationId: registerClient
      tags: [Registration]
      summary: Register a gateway, by RFC 7591
      description: It needs `client_name`, `client_uri` and `contacts`. The gateway is refused until staff approve it.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/ClientMetadata'}
      responses:
        '201': {$ref: '#/components/responses/Record'}
        default: {$ref: '#/components/responses/Error'}
    get:
      operationId: readClient
      tags: [Registration]
      summary: Read a gateway's own record and terms, by RFC 7592
      security: [{registrationToken: []}]
      parameters: &ownRecord
        - {name: client_id, in: query, required: true, schema: {type: string}}
      responses: &record
        '200': {$ref: '#/components/responses/Record'}
        default: {$ref: '#/components/responses/Error'}
    put:
      operationId: updateClient
      tags: [Registration]
      summary: Replace its key, or ask for changes
      description: A member that is left out stays as it was. What does not only narrow its access waits for staff.
      security: [{registrationToken: []}]
      parameters: *ownRecord
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/ClientMetadata'}
      responses: *record

  /oauth2/clusters:
    get:
      operationId: listClusters
      tags: [Credentials]
      summary: List the site's clusters
      responses:
        '200':
          description: Each cluster, with its hosts and their keys.
          content:
            application/json:
              schema:
                type: array
                items: {$ref: '#/components/schemas/Cluster'}
        default: {$ref: '#/components/responses/Error'}

  /oauth2/sshcert:
    post:
      operationId: getSshCertificate
      tags: [Credentials]
      summary: Get an SSH certificate
      description: An access token buys one for each cluster. This path is there only if a cluster has `ssh`.
      security: [{clientSecret: []}, {accessToken: []}, {}]
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              allOf: [{$ref: '#/components/schemas/ClusterRequest'}]
              required: [public_key]
              properties:
                public_key: {$ref: '#/components/schemas/SshPublicKey'}
      responses:
        '200':
          description: One OpenSSH certificate line, as in a `-cert.pub` file.
          content:
            text/plain:
              schema: {type: string, pattern: '^\S+-cert-v01@openssh\.com [A-Za-z0-9+/=]+.*\n$'}
        default: {$ref: '#/components/responses/Error'}

  /oauth2/slurmtoken:
    post:
      operationId: getSlurmToken
      tags: [Credentials]
      summary: Get a token for slurmrestd
      description: An access token buys one for each cluster. This path is there only if a cluster has `slurm`.
      security: [{clientSecret: []}, {accessToken: []}, {}]
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: {$ref: '#/components/schemas/ClusterRequest'}
      responses:
        '200':
          description: A token that can run any job as the user, and cannot be revoked.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/SlurmToken'}
        default: {$ref: '#/components/responses/Error'}

  /oauth2/getcert:
    post:
      operationId: getX509Certificate
      tags: [Credentials]
      summary: Get an X.509 certificate
      description: An access token buys one.
      security: [{clientSecret: []}, {accessToken: []}, {}]
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: {$ref: '#/components/schemas/X509Request'}
      responses:
        '200': {$ref: '#/components/responses/Chain'}
        default: {$ref: '#/components/responses/Error'}
    get:
      operationId: getX509CertificateByGet
      tags: [Credentials]
      summary: Get an X.509 certificate, as OA4MP's client does
      security: [{clientSecret: []}, {accessToken: []}, {}]
      parameters:
        - name: request
          in: query
          required: true
          schema: {$ref: '#/components/schemas/X509Request'}
      responses:
        '200': {$ref: '#/components/responses/Chain'}
        default: {$ref: '#/components/responses/Error'}

  /oauth2/krl:
    get:
      operationId: getRevocationList
      tags: [Credentials]
      summary: Get the list of revoked SSH certificates
      description: A failure is never answered with an empty list. This path is there only if a cluster has `ssh`.
      responses:
        '200':
          description: A file for sshd's `RevokedKeys`, in the format of OpenSSH's `PROTOCOL.krl`.
          content:
            application/octet-stream: {}
        default: {$ref: '#/components/responses/ErrorOrPage'}

  /oauth2/revocations:
    get:
      operationId: getRevocations
      tags: [Credentials]
      summary: Follow the signed log of revocations
      description: '`revocations.md` has the format. This path is there only if a cluster has `ssh`.'
      parameters:
        - {name: cluster, in: query, schema: {type: string}, description: Whose SSH CA key signs the page.}
        - {name: after, in: query, schema: {type: integer, minimum: 0}, description: The `last` of the page before.}
        - {name: wait, in: query, schema: {type: integer, minimum: 0}, description: 'Seconds to wait for news, of which 25 at most count.'}
      responses:
        '200':
          description: A line of JSON, and then its signature as `ssh-keygen -Y sign` writes one.
          content:
            text/plain: {}
        default: {$ref: '#/components/responses/ErrorOrPage'}

  /oauth2/resources:
    get:
      operationId: listResources
      tags: [Resources]
      summary: List the site's storage and APIs
      responses:
        '200':
          description: Each resource, with all that a grant could be given of it.
          content:
            application/json:
              schema:
                type: array
                items: {$ref: '#/components/schemas/Resource'}
        default: {$ref: '#/components/responses/Error'}

  /oauth2/resources/{id}/.well-known/openid-configuration:
    get:
      operationId: discoverResource
      tags: [Resources]
      summary: Find a resource's keys from its issuer URL
      parameters: &resource
        - {name: id, in: path, required: true, schema: {type: string}, description: The resource's id.}
      responses: &resourceMetadata
        '200':
          description: The metadata of the resource's own issuer.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/ResourceMetadata'}
        default: {$ref: '#/components/responses/ErrorPage'}

  /oauth2/resources/{id}/.well-known/oauth-authorization-server:
    get:
      operationId: discoverResourceBelowTheIssuer
      tags: [Resources]
      summary: Learn the same where some libraries look for RFC 8414's address
      parameters: *resource
      responses: *resourceMetadata

  /oauth2/resources/{id}/jwks:
    get:
      operationId: getResourceKeys
      tags: [Resources]
      summary: Get the keys that sign a resource's tokens
      parameters: *resource
      responses:
        '200':
          description: The key in use, the next one and the last one.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/ResourceKeySet'}
        default: {$ref: '#/components/responses/ErrorOrPage'}

  /oauth2/resources/{id}/introspect:
    post:
      operationId: introspectForResource
      tags: [Resources]
      summary: Ask whether a resource's token is still good
      description: Only this resource's tokens are active here.
      parameters: *resource
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              required: [token]
              properties:
                token: {type: string}
      responses:
        '200': {$ref: '#/components/responses/Introspection'}
        default: {$ref: '#/components/responses/Error'}

  /oauth2/resources/{id}/sign:
    post:
      operationId: signForResource
      tags: [Resources]
      summary: Trade a resource's token for an SSH certificate, as FirecREST does
      description: This path is there only if the resource has `sign`, and serves only the addresses in that.
      parameters: *resource
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [PublicKey, OTT]
              properties:
                PublicKey: {$ref: '#/components/schemas/SshPublicKey'}
                OTT: {type: string, description: The resource's token. It can be sent again.}
      responses:
        '200':
          description: One OpenSSH certificate line.
          content:
            text/plain:
              schema: {type: string, pattern: '^\S+-cert-v01@openssh\.com [A-Za-z0-9+/=]+'}
        default: {$ref: '#/components/responses/Error'}

  /oauth/initiate:
    get:
      operationId: initiate
      tags: [OAuth 1.0a]
      summary: Begin a transaction
      security: [{signature: []}, {}]
      parameters:
        - name: request
          in: query
          required: true
          schema: {$ref: '#/components/schemas/InitiateRequest'}
      responses:
        '200': {$ref: '#/components/responses/TemporaryToken'}
        default: {$ref: '#/components/responses/Problem'}
    post:
      operationId: initiateByPost
      tags: [OAuth 1.0a]
      summary: Begin a transaction, with a form
      security: [{signature: []}, {}]
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: {$ref: '#/components/schemas/InitiateRequest'}
      responses:
        '200': {$ref: '#/components/responses/TemporaryToken'}
        default: {$ref: '#/components/responses/Problem'}

  /oauth/token:
    get:
      operationId: exchange
      tags: [OAuth 1.0a]
      summary: Exchange the verifier for an access token
      security: [{signature: []}, {}]
      parameters:
        - name: request
          in: query
          schema: {$ref: '#/components/schemas/ExchangeRequest'}
      responses:
        '200': {$ref: '#/components/responses/Oauth1AccessToken'}
        default: {$ref: '#/components/responses/Problem'}
    post:
      operationId: exchangeByPost
      tags: [OAuth 1.0a]
      summary: Exchange the verifier for an access token, with a form
      security: [{signature: []}, {}]
      requestBody:
        content:
          application/x-www-form-urlencoded:
            schema: {$ref: '#/components/schemas/ExchangeRequest'}
      responses:
        '200': {$ref: '#/components/responses/Oauth1AccessToken'}
        default: {$ref: '#/components/responses/Problem'}

  /oauth/getcert:
    get:
      operationId: collect
      tags: [OAuth 1.0a]
      summary: Collect the certificate
      security: [{signature: []}, {}]
      parameters:
        - name: request
          in: query
          schema: {$ref: '#/components/schemas/CollectRequest'}
      responses:
        '200': {$ref: '#/components/responses/NameAndChain'}
        default: {$ref: '#/components/responses/Problem'}
    post:
      operationId: collectByPost
      tags: [OAuth 1.0a]
      summary: Collect the certificate, with a form
      security: [{signature: []}, {}]
      requestBody:
        content:
          application/x-www-form-urlencoded:
            schema: {$ref: '#/components/schemas/CollectRequest'}
      responses:
        '200': {$ref: '#/components/responses/NameAndChain'}
        default: {$ref: '#/components/responses/Problem'}

  /oauth/authorize:
    get:
      operationId: showSignIn
      tags: [Pages]
      summary: Show the sign-in page
      description: An OAuth 1.0a gateway sends the browser here itself, and `/oauth2/authorize` redirects here.
      parameters:
        - name: oauth_token
          in: query
          required: true
          schema: {type: string, description: The token of the transaction.}
      responses:
        '200': {$ref: '#/components/responses/Page'}
        default: {$ref: '#/components/responses/ErrorPage'}
    post:
      operationId: signIn
      tags: [Pages]
      summary: Sign in and approve, or deny
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              properties:
                oauth_token: {type: string, description: A hidden field of the page.}
                page_secret: {type: string, description: A hidden field of the page.}
                username: {type: string}
                password: {type: string, format: password}
                code: {type: string, description: 'The second factor, or the answer to a challenge. With RADIUS, an empty one asks for a push.'}
                challenge: {type: string, description: A hidden field of the page that shows a challenge.}
                deny: {type: string, description: Any value denies the request.}
                depart: {type: string, description: The id of a provider at which to sign in.}
                provider: {type: string, description: A hidden field after a sign-in at a provider.}
                id_token: {type: string, description: A hidden field after a sign-in at a provider.}
                sealed_access_token: {type: string, description: A hidden field after a sign-in at a provider.}
      responses:
        '200':
          description: The second factor has a challenge, a computer's code was approved, or a request that has no redirect URI was denied.
          content:
            text/html: {}
        '303':
          description: |
            The browser goes on to the gateway, to a provider or to the user's own page. An OAuth 2
            gateway gets `iss`, any `state`, and either `code` or `error=access_denied`. An OAuth 1.0a
            gateway gets `oauth_token` and `oauth_verifier`.
          headers:
            Location: {$ref: '#/components/headers/Location'}
        default: {$ref: '#/components/responses/ErrorPage'}

  /oauth/federated:
    get:
      operationId: returnFromProvider
      tags: [Pages]
      summary: Come back from a campus provider
      description: This is the redirect URI to register at a provider.
      parameters:
        - {name: state, in: query, required: true, schema: {type: string}}
        - {name: code, in: query, schema: {type: string}}
        - {name: iss, in: query, schema: {type: string}}
        - {name: error, in: query, schema: {type: string}}
        - {name: error_description, in: query, schema: {type: string}}
      responses:
        '200': {$ref: '#/components/responses/Page'}
        default: {$ref: '#/components/responses/ErrorPage'}

  /oauth/register:
    get:
      operationId: showRegistration
      tags: [Pages]
      summary: Show the form that registers a gateway
      responses:
        '200': {$ref: '#/components/responses/Page'}
        default: {$ref: '#/components/responses/ErrorPage'}
    post:
      operationId: register
      tags: [Pages]
      summary: Register a gateway
      description: |
        The page that comes back shows its consumer key, which works once staff approve it, and its
        registration token. Each setting that the page offers is a further field.
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              required: [name, home_url, error_url, email]
              properties:
                name: {type: string}
                home_url: {type: string}
                error_url: {type: string, description: Where the gateway's users can get help.}
                email: {type: string}
                public_key: {type: string, description: 'An RSA, ECDSA or Ed25519 key. It is needed unless `secret` is given.'}
                secret: {type: string, description: Any value asks for a client secret.}
                seed: {type: string, description: 'A hidden field of the page, with which a repeat shows the same secrets.'}
      responses:
        '200': {$ref: '#/components/responses/Page'}
        default: {$ref: '#/components/responses/ErrorPage'}

  /oauth2/device:
    get:
      operationId: showDeviceForm
      tags: [Pages]
      summary: Show the form for a computer's code
      description: It is there whenever `/oauth2/device_authorization` is, and takes no code from its URL.
      responses:
        '200': {$ref: '#/components/responses/Page'}
        default: {$ref: '#/components/responses/ErrorPage'}
    post:
      operationId: enterDeviceCode
      tags: [Pages]
      summary: Enter a computer's code, and get the sign-in page
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              required: [user_code]
              properties:
                user_code: {type: string, description: 'Case, spaces and dashes do not matter.'}
      responses:
        '200': {$ref: '#/components/responses/Page'}
        default: {$ref: '#/components/responses/ErrorPage'}

  /oauth2/account:
    get:
      operationId: showAccount
      tags: [Pages]
      summary: Show users their own grants and credentials
      security: [{session: []}, {}]
      parameters:
        - {name: cluster, in: query, schema: {type: string}}
        - {name: kind, in: query, schema: {type: string, enum: ['', x509, ssh, slurm]}}
        - {name: page, in: query, description: It comes from the link to older certificates., schema: {type: string}}
        - {name: grants_page, in: query, description: It comes from the link to older grants., schema: {type: string}}
        - {name: grant, in: query, description: Only this grant and its certificates., schema: {type: string}}
        - {name: end, in: query, description: It asks whether to end this grant., schema: {type: string}}
        - {name: stop, in: query, description: It asks whether to end this grant and stop its jobs., schema: {type: string}}
        - {name: jobs, in: query, description: The notice says that its jobs are being stopped., schema: {type: string}}
        - {name: ended, in: query, description: It shows the notice that a grant has ended., schema: {type: string}}
      responses:
        '200': {$ref: '#/components/responses/Page'}
        '303':
          description: There is no session, so the browser goes to the sign-in page.
          headers:
            Location: {$ref: '#/components/headers/Location'}
        default: {$ref: '#/components/responses/ErrorPage'}
    post:
      operationId: changeAccount
      tags: [Pages]
      summary: End one of the user's own grants, or sign out
      security: [{session: []}]
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              required: [csrf]
              properties:
                csrf: {type: string, description: A hidden field of the page.}
                end: {type: string, description: 'The id of the grant to end. With neither this nor `stop`, the user signs out.'}
                stop: {type: string, description: 'The id of a grant to end, whose jobs are stopped too.'}
                reason: {type: string, description: It goes on the ledger.}
      responses:
        '200':
          description: The user has signed out.
          content:
            text/html: {}
        '303':
          description: The grant has ended, and the browser goes back to the page.
          headers:
            Location: {$ref: '#/components/headers/Location'}
        default: {$ref: '#/components/responses/ErrorPage'}

  /: &home
    get:
      tags: [Pages]
      summary: Show links to the account, device and registration pages
      responses:
        '200': {$ref: '#/components/responses/Page'}
        default: {$ref: '#/components/responses/ErrorPage'}
  /oauth: *home
  /oauth/: *home
  /oauth2: *home
  /oauth2/: *home

  /account: &nearMiss
    get:
      tags: [Pages]
      summary: Go to the page of this name under `/oauth2`
      description: It is there whenever that page is.
      responses:
        '303':
          description: The browser goes to `/oauth2/account` or `/oauth2/device`.
          headers:
            Location: {$ref: '#/components/headers/Location'}
        default: {$ref: '#/components/responses/ErrorPage'}
  /account/: *nearMiss
  /oauth/account: *nearMiss
  /oauth/account/: *nearMiss
  /oauth2/account/: *nearMiss
  /device: *nearMiss
  /device/: *nearMiss
  /oauth/device: *nearMiss
  /oauth/device/: *nearMiss
  /oauth2/device/: *nearMiss

  /oauth/assets/style.css:
    get:
      operationId: getStylesheet
      tags: [Pages]
      summary: Get the pages' stylesheet
      responses:
        '200':
          description: The built-in stylesheet, followed by the site's own.
          content:
            text/css: {}
        default: {$ref: '#/components/responses/ErrorPage'}

  /oauth/assets/logo:
    get:
      operationId: getLogo
      tags: [Pages]
      summary: Get the site's logo
      responses:
        '200':
          description: The logo, in the format in which the site gave it.
          content:
            image/svg+xml: {}
            image/png: {}
            image/jpeg: {}
            image/gif: {}
            image/webp: {}
        default: {$ref: '#/components/responses/ErrorPage'}

components:
  securitySchemes:
    clientSecret:
      type: http
      scheme: basic
      description: The consumer key and the client secret. A gateway may send the parameters of `Client` instead.
    accessToken:
      type: http
      scheme: bearer
      description: |
        The access token, which may be sent as the parameter `access_token` instead. A request for a
        credential needs both the token and the gateway's own authentication.
    registrationToken:
      type: http
      scheme: bearer
      description: The `registration_access_token` that the gateway got when it registered.
    signature:
      type: http
      scheme: OAuth
      description: An RFC 5849 signature. Any `oauth_…` parameter may be in this header, the query or the form.
    session:
      type: apiKey
      in: cookie
      name: __Host-gatepass-account
      description: It opens the user's own page for 15 minutes, and nothing else.

  headers:
    Location:
      required: true
      schema: {type: string}
    Retry-After:
      description: The seconds to wait, with 429 or 503.
      schema: {type: integer}

  responses:
    AuthorizationRedirect:
      description: |
        The browser goes on to the sign-in page. If the request is refused, it goes to `redirect_uri`
        instead, with `error`, `error_description`, `iss` and any `state`.
      headers:
        Location: {$ref: '#/components/headers/Location'}
    Tokens:
      description: The grant's new tokens or, for an exchange, a credential.
      content:
        application/json:
          schema:
            anyOf: [{$ref: '#/components/schemas/Exchanged'}, {$ref: '#/components/schemas/Tokens'}]
    Record:
      description: What the gateway has asked for, with the terms that are in force.
      content:
        application/json:
          schema: {$ref: '#/components/schemas/Record'}
    Introspection:
      description: RFC 7662's reply. For a token that would not work, it has only `active`.
      content:
        application/json:
          schema:
            type: object
            required: [active]
            properties:
              active: {type: boolean}
              iss: {type: string}
              client_id: {type: string}
              sub: {type: string}
              username: {type: string}
              run_as: {$ref: '#/components/schemas/RunAs'}
              scope: {type: string}
              exp: {type: integer}
              token_type: {type: string, const: Bearer, description: A refresh token does not have it.}
              aud: {type: string, description: Only a resource's token has this and the members below.}
              preferred_username: {type: string}
              act: {type: object, description: The member who acts as a project.}
              grant_id: {type: string}
              iat: {type: integer}
              nbf: {type: integer}
              jti: {type: string}
              wlcg.ver: {type: string, description: It comes with the profile `wlcg`.}
    User:
      description: The user who approved the grant.
      content:
        application/json:
          schema: {$ref: '#/components/schemas/User'}
    Chain:
      description: The certificates in PEM, with the leaf first.
      content:
        text/plain:
          schema: {type: string, pattern: '^-----BEGIN CERTIFICATE-----\n'}
    TemporaryToken:
      description: The token with which to send the browser to `/oauth/authorize`, and any unknown parameters.
      content:
        application/x-www-form-urlencoded:
          schema:
            type: object
            required: [oauth_token, oauth_token_secret, oauth_callback_confirmed]
            properties:
              oauth_token: {$ref: '#/components/schemas/Oauth1Token'}
              oauth_token_secret: {type: string, const: ''}
              oauth_callback_confirmed: {type: string, const: 'true'}
    Oauth1AccessToken:
      description: The access token, and any unknown parameters.
      content:
        application/x-www-form-urlencoded:
          schema:
            type: object
            required: [oauth_token, oauth_token_secret]
            properties:
              oauth_token: {$ref: '#/components/schemas/Oauth1Token'}
              oauth_token_secret: {type: string, const: ''}
    NameAndChain:
      description: The line `username=NAME`, and then the certificates in PEM, with the leaf first.
      content:
        text/plain:
          schema: {type: string, pattern: '^username=.+\n-----BEGIN CERTIFICATE-----\n'}
    Page:
      description: A page for people.
      content:
        text/html: {}
    Error:
      description: |
        A refusal. The status is 401 for `invalid_client` and `invalid_token`, and 403 for
        `insufficient_scope` and `access_denied`. It is 429 or 503 for `temporarily_unavailable`, and 500
        for `server_error`. Other errors, and every refusal of a device code, have 400, unless the request
        used the wrong method or broke an HTTP limit.
      headers:
        Retry-After: {$ref: '#/components/headers/Retry-After'}
      content:
        application/json:
          schema: {$ref: '#/components/schemas/Error'}
    ErrorOrPage:
      description: A fault of the site in JSON, or a page if the request was turned away at an HTTP limit.
      headers:
        Retry-After: {$ref: '#/components/headers/Retry-After'}
      content:
        application/json:
          schema: {$ref: '#/components/schemas/Error'}
        text/html: {}
    Problem:
      description: |
        A refusal. The status is 400 for a malformed request, 401 for a signature or token that does not
        work, 429 for `rate_limited` and 503 for `service_unavailable`. A request that used the wrong
        method or broke an HTTP limit has the status for that.
      headers:
        Retry-After: {$ref: '#/components/headers/Retry-After'}
      content:
        application/x-www-form-urlencoded:
          schema: {$ref: '#/components/schemas/Problem'}
    ErrorPage:
      description: A page that says what went wrong, or the same form again with the reason.
      headers:
        Retry-After: {$ref: '#/components/headers/Retry-After'}
      content:
        text/html: {}

  schemas:
    Scope:
      type: string
      description: |
        Names with spaces between them: `openid`, `profile`, `email`, `offline_access`, `ssh`, `ssh:ID`,
        `slurm:ID`, `edu.uiuc.ncsa.myproxy.getcert`, and a resource's own, such as `storage.read:/public`.
      examples: [openid ssh:alpine offline_access]
    ResourceName:
      type: string
      description: A resource's audience or id. A request for approval may repeat the parameter.
    Lifetime:
      type: integer
      minimum: 0
      description: Seconds. Without it, or with 0, the site chooses. One that is too long is cut.
    SshPublicKey:
      type: string
      description: One Ed25519, ECDSA, RSA or FIDO public key, as an OpenSSH line, in RFC 4716 or in PEM.
    CertificateRequest:
      type: string
      description: A PKCS#10 request for an RSA key of 2048 to 8192 bits, in PEM or bare base64.
    Strings:
      type: array
      items: {type: string}

    Client:
      type: object
      description: |
        Unless it sends a Basic header, a gateway authenticates with `client_assertion` and its type, or
        with `client_id` and `client_secret`. A person's computer sends only `client_id=gatepass-login`.
      properties:
        client_id: {type: string, description: The consumer key.}
        client_secret: {type: string, format: password}
        client_assertion_type: {type: string, const: 'urn:ietf:params:oauth:client-assertion-type:jwt-bearer'}
        client_assertion: {type: string, description: A JWT that the gateway's registered key has signed.}
    AccessToken:
      type: object
      properties:
        access_token: {type: string, description: It is needed unless there is a Bearer header.}
    PersonalRequest:
      type: object
      description: Only the client `gatepass-login` sends these, and it must send `public_key`.
      properties:
        public_key: {$ref: '#/components/schemas/SshPublicKey'}
        days: {type: integer, minimum: 1, description: For how long the grant can renew.}
        computer: {type: string, maxLength: 64, description: A name for the pages and the ledger.}
        source_network: {type: string, description: The only address or network from which to log in.}
        authorization_details: {$ref: '#/components/schemas/AskedDetails'}
        run_as: {$ref: '#/components/schemas/RunAs'}
    RunAs:
      type: string
      maxLength: 64
      description: The shared account of a project, which the grant acts as in place of the user's own.
    AskedDetails:
      type: string
      maxLength: 16384
      description: By RFC 9396, a JSON list of objects of the type `cluster`, which ask for less than the client's terms.
    AuthorizationRequest:
      allOf: [{$ref: '#/components/schemas/PersonalRequest'}]
      description: A request needs PKCE, or a `nonce` with the scope `openid`, unless staff allow `state` alone.
      required: [response_type, client_id, redirect_uri]
      properties:
        response_type: {type: string, const: code}
        client_id: {type: string, description: 'The consumer key, or `gatepass-login`.'}
        redirect_uri: {type: string, description: One that staff have registered for the gateway.}
        scope: {$ref: '#/components/schemas/Scope'}
        resource: {$ref: '#/components/schemas/ResourceName'}
        state: {type: string, maxLength: 2048}
        nonce: {type: string, maxLength: 2048}
        authorization_details: {$ref: '#/components/schemas/AskedDetails'}
        run_as: {$ref: '#/components/schemas/RunAs'}
        code_challenge: {type: string, pattern: '^[A-Za-z0-9_-]{43}$'}
        code_challenge_method: {type: string, const: S256}
        response_mode: {type: string, const: query}
        prompt: {type: string, description: '`none` is refused with `login_required`, and `login` is passed on to a campus provider.'}
        max_age: {type: integer, description: The most seconds since the user signed in at a campus provider.}
    TokenRequest:
      allOf: [{$ref: '#/components/schemas/Client'}]
      required: [grant_type]
      properties:
        grant_type:
          type: string
          enum:
            - authorization_code
            - refresh_token
            - urn:ietf:params:oauth:grant-type:device_code
            - urn:ietf:params:oauth:grant-type:token-exchange
        code: {type: string, description: It is needed for `authorization_code`.}
        redirect_uri: {type: string, description: It is needed for `authorization_code`.}
        code_verifier: {type: string, description: It is needed if the request had a `code_challenge`.}
        refresh_token: {type: string, description: It is needed for `refresh_token`.}
        scope: {$ref: '#/components/schemas/Scope', description: 'A renewal may narrow its access token. An exchange names one credential, or narrows a resource''s.'}
        device_code: {type: string, description: It is needed for the device flow.}
        subject_token: {type: string, description: It is needed for an exchange. Only an exchange takes the fields below.}
        subject_token_type:
          type: string
          description: It is needed for an exchange.
          enum:
            - urn:ietf:params:oauth:token-type:refresh_token
            - urn:ietf:params:oauth:token-type:access_token
        requested_token_type: {$ref: '#/components/schemas/TokenType'}
        resource: {$ref: '#/components/schemas/ResourceName'}
        audience: {$ref: '#/components/schemas/ResourceName'}
        public_key: {$ref: '#/components/schemas/SshPublicKey'}
        lifetime: {$ref: '#/components/schemas/Lifetime'}
        nonce: {type: string, description: A personal grant sends it to have its list of clusters signed.}
        key_proof: {type: string, description: A personal grant needs it for a resource's token.}
        key_proof_time: {type: integer, description: 'The time that the proof covers, in seconds since 1970.'}
    TokenType:
      type: string
      enum:
        - urn:gatepass:token-type:ssh-certificate
        - urn:ietf:params:oauth:token-type:jwt
        - urn:ietf:params:oauth:token-type:access_token
    ClusterRequest:
      allOf: [{$ref: '#/components/schemas/Client'}, {$ref: '#/components/schemas/AccessToken'}]
      properties:
        cluster: {type: string, description: The cluster's id. It may be left out if the token has only one.}
        lifetime: {$ref: '#/components/schemas/Lifetime'}
    X509Request:
      allOf: [{$ref: '#/components/schemas/Client'}, {$ref: '#/components/schemas/AccessToken'}]
      required: [certreq]
      properties:
        certreq: {$ref: '#/components/schemas/CertificateRequest'}
        certlifetime: {$ref: '#/components/schemas/Lifetime'}

    Metadata:
      type: object
      required:
        - issuer
        - authorization_endpoint
        - token_endpoint
        - userinfo_endpoint
        - revocation_endpoint
        - introspection_endpoint
        - jwks_uri
        - scopes_supported
        - response_types_supported
        - grant_types_supported
        - subject_types_supported
        - id_token_signing_alg_values_supported
      properties:
        issuer: {type: string}
        authorization_endpoint: {type: string}
        device_authorization_endpoint: {type: string}
        token_endpoint: {type: string}
        userinfo_endpoint: {type: string}
        revocation_endpoint: {type: string}
        introspection_endpoint: {type: string}
        registration_endpoint: {type: string}
        jwks_uri: {type: string}
        scopes_supported: {$ref: '#/components/schemas/Strings'}
        response_types_supported: {$ref: '#/components/schemas/Strings'}
        response_modes_supported: {$ref: '#/components/schemas/Strings'}
        grant_types_supported: {$ref: '#/components/schemas/Strings'}
        subject_types_supported: {$ref: '#/components/schemas/Strings'}
        id_token_signing_alg_values_supported: {$ref: '#/components/schemas/Strings'}
        code_challenge_methods_supported: {$ref: '#/components/schemas/Strings'}
        token_endpoint_auth_methods_supported: {$ref: '#/components/schemas/Strings'}
        token_endpoint_auth_signing_alg_values_supported: {$ref: '#/components/schemas/Strings'}
        revocation_endpoint_auth_methods_supported: {$ref: '#/components/schemas/Strings'}
        introspection_endpoint_auth_methods_supported: {$ref: '#/components/schemas/Strings'}
        revocation_endpoint_auth_signing_alg_values_supported: {$ref: '#/components/schemas/Strings'}
        introspection_endpoint_auth_signing_alg_values_supported: {$ref: '#/components/schemas/Strings'}
        authorization_details_types_supported: {$ref: '#/components/schemas/Strings'}
        run_as_supported: {type: boolean, description: The site has shared project accounts.}
        claims_supported: {$ref: '#/components/schemas/Strings'}
        authorization_response_iss_parameter_supported: {type: boolean}
        request_uri_parameter_supported: {type: boolean}
    Settings:
      type: object
      description: Each means what its flag of `gatepass gateway set` does.
      properties:
        redirect_uris: {$ref: '#/components/schemas/Strings'}
        pkce: {type: string, enum: [required, optional]}
        token_by_get: {type: boolean}
        renewal_days: {type: integer}
        max_lifetime_seconds: {type: integer}
        ssh: {type: boolean}
        clusters: {$ref: '#/components/schemas/Strings'}
        slurm: {type: boolean}
        resources: {$ref: '#/components/schemas/Strings'}
        run_as: {$ref: '#/components/schemas/Strings'}
        access: {type: string, enum: [files, jobs, full]}
        folders: {$ref: '#/components/schemas/Strings'}
        read_folders: {$ref: '#/components/schemas/Strings'}
        accounts: {$ref: '#/components/schemas/Strings'}
        network: {type: boolean}
        ssh_source_address: {type: string}
        ssh_force_command: {type: string}
        ssh_permit_pty: {type: boolean}
        ssh_permit_forwarding: {type: boolean}
        ssh_permit_port_forwarding: {type: boolean}
        callback_origins: {$ref: '#/components/schemas/Strings'}
        refuse_sha1: {type: boolean}
        proxy_limited: {type: boolean}
    ClientMetadata:
      type: object
      allOf: [{$ref: '#/components/schemas/Settings'}]
      properties:
        client_name: {type: string}
        client_uri: {type: [string, 'null']}
        help_uri: {type: [string, 'null'], description: Where the gateway's users can get help.}
        contacts: {$ref: '#/components/schemas/Strings'}
        scope: {type: string, description: 'It stands for `ssh`, `clusters`, `slurm` and some renewal.'}
        grant_types: {$ref: '#/components/schemas/Strings'}
        token_endpoint_auth_method: {type: string, enum: [private_key_jwt, client_secret_basic, client_secret_post]}
        jwks: {type: object, description: 'A set of one RSA, ECDSA or Ed25519 key.'}
        public_key: {type: string, description: 'The key as PEM or an OpenSSH line, in place of `jwks`.'}
        key_overlap_seconds: {type: integer, minimum: 0, maximum: 2592000, default: 86400}
    Record:
      type: object
      allOf: [{$ref: '#/components/schemas/ClientMetadata'}]
      required: [client_id, issuer, status, terms, waiting, registration_client_uri, registration_access_token]
      properties:
        client_id: {type: string}
        client_id_issued_at: {type: integer}
        client_secret: {type: string, description: Only the reply to a registration has it.}
        client_secret_expires_at: {type: integer, const: 0}
        issuer: {type: string}
        status: {type: string, enum: [pending, approved, rejected, revoked]}
        response_types: {$ref: '#/components/schemas/Strings'}
        terms: {$ref: '#/components/schemas/Settings'}
        waiting: {$ref: '#/components/schemas/Strings'}
        key_fingerprint: {type: [string, 'null']}
        previous_key_until: {type: [integer, 'null']}
        registration_client_uri: {type: string}
        registration_access_token: {type: string}
    KeySet:
      type: object
      required: [keys]
      properties:
        keys:
          type: array
          minItems: 1
          items:
            type: object
            required: [kty, use, alg, kid, 'n', e, x5c]
            properties:
              kty: {type: string, const: RSA}
              use: {type: string, const: sig}
              alg: {type: string, const: RS256}
              kid: {type: string}
              'n': {type: string}
              e: {type: string}
              x5c: {$ref: '#/components/schemas/Strings', description: The key as a self-signed certificate.}
    DeviceAuthorization:
      type: object
      required: [device_code, user_code, verification_uri, expires_in, interval]
      properties:
        device_code: {type: string}
        user_code: {type: string, pattern: '^[A-Z]{4}-[A-Z]{4}$'}
        verification_uri: {type: string}
        expires_in: {type: integer}
        interval: {type: integer, description: The seconds to wait between polls.}
    Tokens:
      type: object
      required: [token_type, access_token, expires_in, scope]
      properties:
        token_type: {type: string, const: Bearer}
        access_token: {type: string, maxLength: 129}
        expires_in: {type: integer}
        scope: {$ref: '#/components/schemas/Scope', description: 'What was granted, which may be less than was asked.'}
        id_token: {type: string, description: 'It comes with the scope `openid`. Its claim `amr` lists any of `pwd`, `otp` and `mfa`, for how the user signed in.'}
        refresh_token: {type: string, maxLength: 129, description: It comes with the scope `offline_access`.}
        refresh_expires_in: {type: integer, description: The seconds until the grant ends.}
        run_as: {$ref: '#/components/schemas/RunAs'}
        authorization_details: {type: array, items: {type: object}, description: What a confined grant allows today.}
        clusters_key: {type: string, description: 'For a personal grant at a site that seals: the key that signs its list of clusters.'}
        clusters_signature: {type: string, description: 'It comes with that key, after a refresh.'}
    Exchanged:
      type: object
      required: [access_token, issued_token_type, token_type, expires_in, expires_at, scope, username]
      properties:
        access_token: {type: string, description: 'The SSH certificate, the Slurm token or the resource''s token.'}
        issued_token_type: {$ref: '#/components/schemas/TokenType'}
        token_type: {type: string, enum: [Bearer, N_A], description: Only a resource's token is `Bearer`.}
        expires_in: {type: integer}
        expires_at: {type: integer, description: Seconds since 1970.}
        scope: {$ref: '#/components/schemas/Scope'}
        username: {type: string}
        cluster: {type: string, description: A resource's token does not have it.}
        url: {type: [string, 'null'], description: 'For a Slurm token: the address of slurmrestd, if the site names one.'}
        refresh_expires_in: {type: integer, description: The seconds until a renewable grant ends.}
        clusters_key: {type: string, description: It comes to a personal grant that has sent a `nonce`.}
        clusters_signature: {type: string, description: 'It comes with that key, for a refresh token.'}
    Resource:
      type: object
      required: [id, name, audience, issuer, profile, scopes, personal, logs_in]
      properties:
        id: {type: string, pattern: '^[a-z0-9_-]{1,32}$'}
        name: {type: string}
        audience: {type: string}
        issuer: {type: string}
        profile: {type: string, enum: [wlcg, api]}
        scopes: {$ref: '#/components/schemas/Strings'}
        personal: {type: boolean, description: Whether people's own computers may have its tokens.}
        logs_in: {type: boolean, description: Whether it can trade a token for an SSH certificate.}
    ResourceMetadata:
      type: object
      required: [issuer, jwks_uri, introspection_endpoint]
      properties:
        issuer: {type: string}
        jwks_uri: {type: string}
        introspection_endpoint: {type: string}
        introspection_endpoint_auth_methods_supported: {$ref: '#/components/schemas/Strings'}
        authorization_endpoint: {type: string}
        token_endpoint: {type: string}
        grant_types_supported: {$ref: '#/components/schemas/Strings'}
        response_types_supported: {$ref: '#/components/schemas/Strings'}
        scopes_supported: {$ref: '#/components/schemas/Strings'}
    ResourceKeySet:
      type: object
      required: [keys]
      properties:
        keys:
          type: array
          minItems: 1
          items:
            type: object
            description: An RSA key has `n` and `e`, and an EC key has `crv`, `x` and `y`.
            required: [kty, use, alg, kid]
            properties:
              kty: {type: string, enum: [RSA, EC]}
              use: {type: string, const: sig}
              alg: {type: string, enum: [RS256, ES256]}
              kid: {type: string}
              'n': {type: string}
              e: {type: string}
              crv: {type: string, const: P-256}
              x: {type: string}
              'y': {type: string}
    User:
      type: object
      required: [sub, preferred_username]
      properties:
        sub: {type: string, description: 'Names the user. It need not be the user name.'}
        preferred_username: {type: string, description: The user name.}
        name: {type: string, description: It comes with the scope `profile`.}
        email: {type: string, description: It comes with the scope `email`.}
    Cluster:
      type: object
      required: [id, name, hosts, known_hosts, scopes]
      properties:
        id: {type: string, pattern: '^[a-z0-9_-]{1,32}$'}
        name: {type: string}
        hosts: {$ref: '#/components/schemas/Strings', description: 'Each is `HOST`, or `HOST:PORT` if the port is not 22.'}
        jump: {type: string, description: 'The id of the cluster, or else the `HOST[:PORT]`, through which its hosts are reached. Absent if there is none.'}
        known_hosts: {$ref: '#/components/schemas/Strings', description: Lines for a `known_hosts` file.}
        scopes: {$ref: '#/components/schemas/Strings'}
    SlurmToken:
      type: object
      required: [token, username, expires_at, cluster, url]
      properties:
        token: {type: string, description: Send it as `X-SLURM-USER-TOKEN`.}
        username: {type: string, description: Send it as `X-SLURM-USER-NAME`.}
        expires_at: {type: integer, description: Seconds since 1970.}
        cluster: {type: string}
        url: {type: [string, 'null'], description: 'The address of slurmrestd, if the site names one.'}
    Error:
      type: object
      required: [error, error_description]
      properties:
        error:
          type: string
          enum:
            - invalid_request
            - invalid_client
            - invalid_grant
            - invalid_scope
            - invalid_target
            - invalid_authorization_details
            - invalid_redirect_uri
            - invalid_client_metadata
            - invalid_token
            - insufficient_scope
            - unauthorized_client
            - unsupported_grant_type
            - access_denied
            - authorization_pending
            - slow_down
            - expired_token
            - temporarily_unavailable
            - server_error
        error_description: {type: string, description: A sentence for people.}

    Oauth1Token:
      type: string
      pattern: '^[0-9a-f]{64}$'
    Signed:
      type: object
      description: All but the last two are needed, here or in the `Authorization` header.
      properties:
        oauth_consumer_key: {type: string}
        oauth_signature_method: {type: string, enum: [RSA-SHA256, RSA-SHA1]}
        oauth_signature: {type: string}
        oauth_timestamp: {type: integer}
        oauth_nonce: {type: string}
        oauth_version: {type: string, enum: ['1.0', 1.0a]}
        oauth_body_hash: {type: string}
    InitiateRequest:
      allOf: [{$ref: '#/components/schemas/Signed'}]
      required: [certreq]
      properties:
        oauth_callback: {type: string, description: 'An https URL. It is needed, here or in the header.'}
        certreq: {$ref: '#/components/schemas/CertificateRequest'}
        certlifetime: {$ref: '#/components/schemas/Lifetime'}
    ExchangeRequest:
      allOf: [{$ref: '#/components/schemas/Signed'}]
      properties:
        oauth_token: {$ref: '#/components/schemas/Oauth1Token'}
        oauth_verifier: {type: string, description: 'It comes from the callback, and is needed here or in the header.'}
    CollectRequest:
      allOf: [{$ref: '#/components/schemas/Signed'}]
      properties:
        oauth_token: {type: string, description: 'The access token. It is needed, here or in the header.'}
    Problem:
      type: object
      required: [oauth_problem, oauth_problem_advice]
      properties:
        oauth_problem:
          type: string
          enum:
            - parameter_absent
            - parameter_rejected
            - signature_method_rejected
            - version_rejected
            - consumer_key_unknown
            - consumer_key_refused
            - signature_invalid
            - timestamp_refused
            - nonce_used
            - token_rejected
            - token_expired
            - token_used
            - permission_denied
            - rate_limited
            - service_unavailable
        oauth_problem_advice: {type: string, description: A sentence for people.}
