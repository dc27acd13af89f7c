package gatepass.client;

import java.util.ArrayList;
import java.util.List;
import java.util.Map;

/**
 * One of a site's clusters.
 *
 * @param name for people
 * @param hosts each is HOST or HOST:PORT
 * @param knownHosts lines for a known_hosts file, with which to check those hosts
 * @param scopes what the cluster offers, such as {@code ssh:alpine}
 */
public record Cluster(
    String id, String name, List<String> hosts, List<String> knownHosts, List<String> scopes) {
  public Cluster {
    hosts = List.copyOf(hosts);
    knownHosts = List.copyOf(knownHosts);
    scopes = List.copyOf(scopes);
  }

  /** As the service lists it. */
  public String toJson() {
    return Json.write(
        Map.of(
            "id", id,
            "name", name,
            "hosts", hosts,
            "known_hosts", knownHosts,
            "scopes", scopes));
  }

  static List<Cluster> readList(String answer) throws GatepassException.Protocol {
    var list =
        Json.readList(answer)
            .orElseThrow(
                () -> new GatepassException.Protocol("the answer holds no list of clusters"));
    var clusters = new ArrayList<Cluster>();
    for (var json : list) {
      clusters.add(
          new Cluster(
              json.answered("id"),
              json.answered("name"),
              json.answeredList("hosts"),
              json.answeredList("known_hosts"),
              json.answeredList("scopes")));
    }
    return List.copyOf(clusters);
  }
}
