use gatepass_config::Secret;
use gatepass_database::{DatabaseConfig, PostgresUrl};
use sqlx::postgres::PgConnectOptions;

fn hosts(url: &str) -> Vec<PgConnectOptions> {
    PostgresUrl::parse(url).unwrap().hosts().unwrap()
}

fn refusal(url: &str) -> String {
    let config = DatabaseConfig::from(Secret::Text(url.into()));
    format!("{:#}", config.check().expect_err(url))
}

#[test]
fn hosts_can_be_listed_in_each_of_libpqs_ways() {
    for (url, expected) in [
        ("postgres://u@a:1,b:2/db", "a:1 b:2"),
        ("postgres://u@[::1]:1,b:2/db", "[::1]:1 b:2"),
        ("postgres://u@[::1],b/db?port=7", "[::1]:7 b:7"),
        ("postgres://u@/db?host=a,b&port=1,2", "a:1 b:2"),
        ("postgresql://c:3?host=a,b&user=u&dbname=db&target_session_attrs=read-write", "a:3 b:3"),
    ] {
        let hosts = hosts(url);
        let found = hosts.iter().map(|host| format!("{}:{}", host.get_host(), host.get_port()));
        assert_eq!(found.collect::<Vec<_>>().join(" "), expected);
        assert_eq!((hosts[1].get_username(), hosts[1].get_database()), ("u", Some("db")));
    }
}

#[test]
fn settings_reach_the_driver() {
    let query = "application_name=x&options=-c%20a%3Db&options[c]=d&keepalives=1&connect_timeout=3";
    let [host] = &*hosts(&format!("postgres://a%40b+c:p@%2Frun%2Fpg/my%20db?{query}")) else {
        panic!("not one host");
    };
    assert_eq!(host.get_socket().unwrap().to_str(), Some("/run/pg"));
    assert_eq!((host.get_username(), host.get_database()), ("a@b+c", Some("my db")));
    assert_eq!(
        (host.get_application_name(), host.get_options()),
        (Some("x"), Some("-c a=b -c c=d"))
    );
}

#[test]
fn every_way_to_ask_for_tls_gets_it() {
    for (query, mode) in [
        ("sslmode=require", "Require"),
        ("ssl-mode=REQUIRE", "Require"),
        ("ssl=true", "Require"),
        ("requiressl=1", "Require"),
        ("sslmode=verify-full&ssl=true", "VerifyFull"),
        ("sslmode=require&ssl-ca=/dev/null", "VerifyCa"),
    ] {
        let hosts = hosts(&format!("postgres://u@a/db?{query}"));
        assert_eq!(format!("{:?}", hosts[0].get_ssl_mode()), mode, "{query}");
    }
}

#[test]
fn a_mistake_is_refused_with_what_was_probably_meant() {
    for (query, expected) in [
        ("sslmod=require", "`sslmod`; the nearest valid one is `sslmode`"),
        ("SSLMODE=require", "the nearest valid one is `sslmode`"),
        ("sslrootcrt=ca.pem", "the nearest valid one is `sslrootcert`"),
        ("sslmode=verify_full", "the nearest valid value is `verify-full`"),
        ("sslmode", "`sslmode` can only be"),
        ("target_session_attrs=standby", "can only be any, read-write, primary"),
        ("channel_binding=require", "can only be disable, prefer"),
        ("sslcrl=crl.pem", "`sslcrl` is not supported"),
        ("connect_timeout=5s", "takes a whole number"),
        ("host=a,b,c&port=1,2", "differ in length"),
        ("hostaddr=a", "takes IP addresses"),
    ] {
        let refusal = refusal(&format!("postgres://u@a/db?{query}"));
        assert!(refusal.contains(expected), "{refusal}");
    }
    assert!(refusal("sqlite:a.db?mod=rwc").contains("the nearest valid one is `mode`"));
    assert!(refusal("sqlite:a.db?mode=ro").contains("can only be rwc, rw"));
}

#[test]
fn no_refusal_quotes_any_part_of_a_password() {
    for url in [
        "postgres://u:hunter@a/db?sslmod=require",
        "postgres://u:hunter@a:port/db",
        "postgres://u:hunter/db",
        "postgres://u:1?hunter@a/db",
        "postgres://u:1/hunter@a/db",
        "postgres://u:1#hunter@a/db",
        "postgres://u@a/db?pasword=hunter",
        "postgres://u@a/db?password=a&hunter",
        "postgres://u@a/db?sslmode=require?password=hunter",
        "postgres://u@a/db?sslpassword=hunter",
    ] {
        assert!(!refusal(url).contains("hunter"), "{url}");
    }
}
