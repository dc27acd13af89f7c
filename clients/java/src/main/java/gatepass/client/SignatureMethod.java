package gatepass.client;

/** How OAuth 1.0a requests are signed. */
public enum SignatureMethod {
  RSA_SHA256("SHA256withRSA"),
  /** The only one that OA4MP itself takes. */
  RSA_SHA1("SHA1withRSA");

  final String algorithm;

  SignatureMethod(String algorithm) {
    this.algorithm = algorithm;
  }

  /** As the protocol spells it. */
  @Override
  public String toString() {
    return name().replace('_', '-');
  }
}
