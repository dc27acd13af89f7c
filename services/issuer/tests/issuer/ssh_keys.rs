use gatepass_issuer::ssh::{CaKey, UserKey, UserKeyError};

/// A public line, and its private key file.
fn new_key() -> (String, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    CaKey::create(&path).unwrap();
    (CaKey::read(&path).unwrap().public_line, std::fs::read_to_string(path).unwrap())
}

#[test]
fn a_key_is_found_however_its_line_was_pasted() {
    let (line, _) = new_key();
    let expected = UserKey::find(&line).unwrap().fingerprint();
    let (start, end) = line.split_at(41);
    for pasted in [
        format!("\u{feff}{line}\r\n"),
        format!("restrict {line} and more"),
        format!("  {start}\r\n  {end}"),
        format!("{line}\n{line}"),
    ] {
        assert_eq!(UserKey::find(&pasted).unwrap().fingerprint(), expected, "{pasted}");
    }
}

#[test]
fn anything_but_one_public_key_is_refused_with_its_reason() {
    let ((line, private), (other, _)) = (new_key(), new_key());
    assert_eq!(UserKey::find(&private).unwrap_err(), UserKeyError::Private);
    assert_eq!(UserKey::find(&format!("{line}\n{other}")).unwrap_err(), UserKeyError::Several);
    assert_eq!(UserKey::find(&line[..50]).unwrap_err(), UserKeyError::Unreadable);
}
