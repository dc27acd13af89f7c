import gatepass.client.OAuth2Client;
import gatepass.client.Options;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Scanner;

/** Gets an SSH certificate for one user, with a terminal in place of a web site. */
public final class FirstCertificate {
  public static void main(String[] arguments) throws Exception {
    var caFile = System.getenv("GATEPASS_CA_FILE");
    var client =
        new OAuth2Client(
            System.getenv("GATEPASS_URL"),
            System.getenv("GATEPASS_CONSUMER_KEY"),
            Files.readAllBytes(Path.of("private.pem")),
            caFile == null ? Options.DEFAULT : Options.DEFAULT.withCaFile(Path.of(caFile)));

    var pending = client.requestAuthorization("https://localhost:9000/back", OAuth2Client.SSH);
    System.out.println("Open this address and sign in: " + pending.url());
    System.out.println("Then paste the address at which the browser stops:");
    var returned = new Scanner(System.in).nextLine();

    var grant = client.getGrant(pending, returned.strip());
    client.getSshCertificate(grant).write(Path.of("id_gateway"));
    System.out.println("id_gateway now logs in as " + grant.username());
  }
}
