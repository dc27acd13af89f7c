package gatepass.client;

import static java.nio.charset.StandardCharsets.UTF_8;
import static java.util.stream.Collectors.joining;

import java.net.URLDecoder;
import java.net.URLEncoder;
import java.util.HashMap;
import java.util.Map;
import java.util.TreeMap;

/** Queries and form bodies. */
final class Form {
  private Form() {}

  /** RFC 5849 section 3.6. */
  static String escape(String text) {
    var escaped = URLEncoder.encode(text, UTF_8);
    return escaped.replace("+", "%20").replace("*", "%2A").replace("%7E", "~");
  }

  /** Sorted by name, as a signature needs. Our names need no escapes. */
  static String write(Map<String, String> fields) {
    return new TreeMap<>(fields)
        .entrySet().stream()
            .map(field -> field.getKey() + "=" + escape(field.getValue()))
            .collect(joining("&"));
  }

  /** Leaves out fields that are empty or malformed, since the text may not be a form at all. */
  static Map<String, String> read(String text) {
    var fields = new HashMap<String, String>();
    for (var field : text.strip().split("&")) {
      var parts = field.split("=", 2);
      try {
        if (parts.length == 2 && !parts[1].isEmpty()) {
          fields.put(URLDecoder.decode(parts[0], UTF_8), URLDecoder.decode(parts[1], UTF_8));
        }
      } catch (IllegalArgumentException malformed) {
        continue;
      }
    }
    return fields;
  }
}
