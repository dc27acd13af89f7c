package gatepass.client;

import static java.util.stream.Collectors.joining;

import java.math.BigDecimal;
import java.time.DateTimeException;
import java.time.Instant;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.regex.Pattern;

/** A JSON object (RFC 8259). The JDK has no parser, and this library has no dependency. */
final class Json {
  private final Map<?, ?> members;

  private Json(Object value) {
    members = value instanceof Map<?, ?> map ? map : Map.of();
  }

  /** Anything but a well-formed object reads as an empty one, so no error can quote a secret. */
  static Json read(String text) {
    return new Json(parse(text));
  }

  /** Empty for anything but a well-formed array. */
  static Optional<List<Json>> readList(String text) {
    return parse(text) instanceof List<?> items
        ? Optional.of(items.stream().map(Json::new).toList())
        : Optional.empty();
  }

  private static Object parse(String text) {
    try {
      return new Parser(text).document();
    } catch (IllegalArgumentException | IndexOutOfBoundsException malformed) {
      return null;
    }
  }

  <T> Optional<T> get(String name, Class<T> type) {
    return Optional.ofNullable(members.get(name)).filter(type::isInstance).map(type::cast);
  }

  Optional<String> text(String name) {
    return get(name, String.class);
  }

  Json object(String name) {
    return new Json(members.get(name));
  }

  /** A member that the service must send. */
  String answered(String name) throws GatepassException.Protocol {
    return text(name).orElseThrow(() -> notAnswered(name));
  }

  List<String> answeredList(String name) throws GatepassException.Protocol {
    if (members.get(name) instanceof List<?> items
        && items.stream().allMatch(String.class::isInstance)) {
      return items.stream().map(String.class::cast).toList();
    }
    throw notAnswered(name);
  }

  /** It is sent in Unix seconds. */
  Instant answeredTime(String name) throws GatepassException.Protocol {
    var seconds = get(name, BigDecimal.class).orElseThrow(() -> notAnswered(name));
    try {
      return Instant.ofEpochSecond(seconds.longValueExact());
    } catch (ArithmeticException | DateTimeException e) {
      throw notAnswered(name);
    }
  }

  private static GatepassException.Protocol notAnswered(String name) {
    return new GatepassException.Protocol("the answer holds no " + name);
  }

  /** A member that stored state must have. */
  String stored(String name) throws GatepassException.Config {
    return text(name).orElseThrow(() -> notStored(name));
  }

  List<String> storedList(String name) throws GatepassException.Config {
    List<?> items = get(name, List.class).orElseThrow(() -> notStored(name));
    return items.stream().map(String::valueOf).toList();
  }

  private static GatepassException.Config notStored(String name) {
    return new GatepassException.Config("the stored state holds no " + name);
  }

  /** Writes maps, lists, strings, numbers and null. */
  static String write(Object value) {
    if (value instanceof Map<?, ?> map) {
      return map.entrySet().stream()
          .map(member -> write(member.getKey()) + ":" + write(member.getValue()))
          .collect(joining(",", "{", "}"));
    }
    if (value instanceof List<?> list) {
      return list.stream().map(Json::write).collect(joining(",", "[", "]"));
    }
    if (value instanceof String text) {
      return text.chars().mapToObj(c -> escape((char) c)).collect(joining("", "\"", "\""));
    }
    return String.valueOf(value);
  }

  private static String escape(char c) {
    var plain = c >= ' ' && c <= '~' && c != '"' && c != '\\';
    return plain ? String.valueOf(c) : "\\u" + HexFormat.of().toHexDigits(c);
  }

  private static final class Parser {
    private static final int MAX_DEPTH = 32;
    private static final Pattern LITERAL =
        Pattern.compile("true|false|null|-?(0|[1-9]\\d*)(\\.\\d+)?([eE][-+]?\\d+)?");

    private final String text;
    private int at;

    Parser(String text) {
      this.text = text;
    }

    Object document() {
      var value = value(0);
      skipSpace();
      require(at == text.length());
      return value;
    }

    private Object value(int depth) {
      require(depth < MAX_DEPTH);
      if (take('{')) {
        var members = new HashMap<String, Object>();
        sequence('}', () -> members.put(name(), value(depth + 1)));
        return members;
      }
      if (take('[')) {
        var items = new ArrayList<Object>();
        sequence(']', () -> items.add(value(depth + 1)));
        return items;
      }
      return take('"') ? string() : literal();
    }

    private void sequence(char end, Runnable item) {
      if (!take(end)) {
        do {
          item.run();
        } while (take(','));
        require(take(end));
      }
    }

    private String name() {
      require(take('"'));
      var name = string();
      require(take(':'));
      return name;
    }

    private String string() {
      var string = new StringBuilder();
      for (char c = text.charAt(at++); c != '"'; c = text.charAt(at++)) {
        string.append(c == '\\' ? escaped() : c);
      }
      return string.toString();
    }

    private char escaped() {
      char c = text.charAt(at++);
      if (c != 'u') {
        return "\"\\/\b\f\n\r\t".charAt("\"\\/bfnrt".indexOf(c));
      }
      at += 4;
      return (char) HexFormat.fromHexDigits(text, at - 4, at);
    }

    private Object literal() {
      var match = LITERAL.matcher(text).region(at, text.length());
      require(match.lookingAt());
      at = match.end();
      return switch (match.group()) {
        case "null" -> null;
        case "true", "false" -> Boolean.valueOf(match.group());
        default -> new BigDecimal(match.group());
      };
    }

    private boolean take(char wanted) {
      skipSpace();
      var found = text.charAt(at) == wanted;
      at += found ? 1 : 0;
      return found;
    }

    private void skipSpace() {
      while (at < text.length() && " \t\r\n".indexOf(text.charAt(at)) >= 0) {
        at++;
      }
    }

    private static void require(boolean condition) {
      if (!condition) {
        throw new IllegalArgumentException("malformed JSON");
      }
    }
  }
}
