//! RFC 7591's client metadata, to and from a gateway's own fields. Settings go by their own names.

use gatepass_model::{
    ClusterAccess, ClusterId, CredentialKind, Permission, Scope, Terms,
    gateway::{GatewayProfile, GatewaySettings, Input, SETTINGS, Setting, SettingsEdit, Typed},
    text,
};
use gatepass_pkix::{GatewayKey, KeyError};
use gatepass_proto::Fault;
use serde_json::{Value, json};

use super::jwk;

const DETAILS: [(&str, &str); 4] = [
    ("name", "client_name"),
    ("home_url", "client_uri"),
    ("error_url", "help_uri"),
    ("email", "contacts"),
];
/// A record has these in `scope`, so that sending it back cannot say two things.
const IN_SCOPE: [&str; 3] = ["ssh", "clusters", "slurm"];
const USUAL_RENEWAL_DAYS: &str = "7";

pub(super) struct Metadata(Value);

impl Metadata {
    pub fn parse(body: &[u8]) -> Result<Self, Fault> {
        if gatepass_pkix::holds_private_key(body) {
            return Err(Fault::invalid("public_key", text::sentence(KeyError::Private)));
        }
        let parsed =
            serde_json::from_str(&gatepass_pkix::decode_text(body)).ok().filter(Value::is_object);
        parsed.map(Self).ok_or_else(|| Fault::invalid("body", "It must be one JSON object."))
    }

    pub fn text(&self, member: &str) -> Option<&str> {
        self.0[member].as_str()
    }

    pub fn seconds(&self, member: &str, default: i64) -> Result<u32, Fault> {
        let seconds = self.0.get(member).map_or(Some(default), Value::as_i64);
        seconds
            .and_then(|it| it.try_into().ok())
            .ok_or_else(|| Fault::invalid(member, "It must be a whole number of seconds."))
    }

    /// Gives the fields that it names. §2 has unknown members ignored.
    pub fn typed(&self, present: Option<&GatewayProfile>) -> Result<Typed, Fault> {
        let mut typed = Typed::new();
        let before = present.map(|it| scope_of(&requested_settings(it)));
        let scope =
            self.text("scope").filter(|it| Some(*it) != before.as_deref()).map(Scope::from_names);
        if let Some(scope) = &scope {
            let (default, named): (Vec<_>, Vec<_>) =
                scope.clusters().into_iter().partition(ClusterId::is_default);
            let clusters = named.iter().map(|id| &**id).collect::<Vec<_>>().join("\n");
            let has_slurm = scope.clusters_by(CredentialKind::Slurm).next().is_some();
            let texts = [(!default.is_empty()).to_string(), clusters, has_slurm.to_string()];
            typed.extend(IN_SCOPE.map(str::to_owned).into_iter().zip(texts));
        }
        for (field, member) in DETAILS {
            let value = self.0[member].get(0).unwrap_or(&self.0[member]);
            typed.extend(value.as_str().map(|text| (field.to_owned(), text.to_owned())));
        }
        for setting in SETTINGS.iter().filter(|setting| self.0.get(setting.name).is_some()) {
            typed.insert(setting.field().to_owned(), as_text(setting, &self.0[setting.name])?);
        }
        let days = present.map_or(0, |it| requested_settings(it).terms.renewal_days);
        let is_as_it_was = |text: &String| present.is_some() && *text == days.to_string();
        if typed.get("renewal_days").is_none_or(is_as_it_was)
            && self.flips_renewal(scope.as_ref(), days > 0)
        {
            let days = if days > 0 { "0" } else { USUAL_RENEWAL_DAYS };
            typed.insert("renewal_days".to_owned(), days.to_owned());
        }
        Ok(typed)
    }

    /// A stock client asks for renewal, or gives it up, by `offline_access` or by `refresh_token`.
    fn flips_renewal(&self, new_scope: Option<&Scope>, renews: bool) -> bool {
        let by_type =
            self.0["grant_types"].as_array().map(|all| all.contains(&"refresh_token".into()));
        [new_scope.map(|it| it.has(&Permission::RENEWAL)), by_type].contains(&Some(!renews))
    }

    /// §2: with no method named and no key, it is `client_secret_basic`.
    pub fn wants_secret(&self) -> Result<bool, Fault> {
        match self.text("token_endpoint_auth_method") {
            Some("client_secret_basic" | "client_secret_post") => Ok(true),
            Some("private_key_jwt") => Ok(false),
            None => Ok(self.key()?.is_empty()),
            Some(_) => Err(Fault::invalid(
                "token_endpoint_auth_method",
                "It must be private_key_jwt, client_secret_basic or client_secret_post.",
            )),
        }
    }

    /// It is empty if there is none.
    pub fn key(&self) -> Result<Vec<u8>, Fault> {
        match (&self.0["jwks"], self.text("public_key")) {
            _ if self.text("jwks_uri").is_some() => {
                Err(Fault::invalid("jwks_uri", "This site fetches no keys. Send jwks."))
            }
            // A record that is sent back has the present key in `jwks`.
            (_, Some(pasted)) => Ok(pasted.into()),
            (Value::Null, None) => Ok(Vec::new()),
            (jwks, None) if jwks["keys"].as_array().is_some_and(|keys| keys.len() == 1) => {
                let key = jwk::read(&jwks["keys"][0])
                    .map_err(|why| Fault::invalid("jwks", text::sentence(why)))?;
                Ok(key.der().to_vec())
            }
            _ => Err(Fault::invalid("jwks", "Send one key: in jwks, or as PEM in public_key.")),
        }
    }
}

/// At its top it has what the gateway has asked for, so it can be changed and sent back. `terms` has
/// what is in force.
pub(super) fn of(gateway: &GatewayProfile) -> Value {
    let (typed, asked) = (gateway.typed_as_requested(), requested_settings(gateway));
    let terms = SETTINGS.iter().map(|setting| (setting.name, setting.json(&gateway.settings)));
    let mut grant_types =
        vec!["authorization_code", "urn:ietf:params:oauth:grant-type:token-exchange"];
    grant_types.extend((asked.terms.renewal_days > 0).then_some("refresh_token"));
    let mut record = json!({
        "client_id": *gateway.consumer_key,
        "client_id_issued_at": gateway.created_at,
        "status": gateway.status,
        "scope": scope_of(&asked),
        "grant_types": grant_types,
        "response_types": ["code"],
        "token_endpoint_auth_method": if gateway.has_secret { "client_secret_basic" } else { "private_key_jwt" },
        "key_fingerprint": text::non_empty(&gateway.key_fingerprint),
        "previous_key_until": gateway.previous_key_until,
        "terms": terms.collect::<Value>(),
        "waiting": gateway.request.keys().map(|field| member_for(field)).collect::<Value>(),
    });
    if let Ok(key) = GatewayKey::find(gateway.public_key_pem.as_bytes()) {
        record["jwks"] = json!({ "keys": [jwk::of(&key)] });
    }
    for (field, member) in DETAILS {
        let value = typed.get(field).and_then(text::non_empty);
        record[member] =
            if member == "contacts" { json!(Vec::from_iter(value)) } else { json!(value) };
    }
    for setting in SETTINGS.iter().filter(|setting| !IN_SCOPE.contains(&setting.name)) {
        record[setting.name] = setting.json(&asked);
    }
    record
}

pub(super) fn member_for(field: &str) -> &str {
    if field == "overlap" {
        return "key_overlap_seconds";
    }
    let detail = DETAILS.iter().find(|(own, _)| *own == field).map(|(_, member)| *member);
    detail.or_else(|| Setting::of_field(field).ok().map(|setting| setting.name)).unwrap_or(field)
}

fn requested_settings(gateway: &GatewayProfile) -> GatewaySettings {
    let mut edit = SettingsEdit::default();
    let mut fields = gateway
        .request
        .iter()
        .filter_map(|(field, text)| Some((Setting::of_field(field).ok()?, text)));
    let asked = fields
        .try_for_each(|(setting, text)| edit.set(setting, text))
        .and_then(|()| edit.applied_to(&gateway.settings));
    asked.unwrap_or_else(|_| gateway.settings.clone())
}

fn scope_of(GatewaySettings { terms, .. }: &GatewaySettings) -> String {
    let mut scope: Scope = [Permission::OPENID]
        .into_iter()
        .chain((terms.renewal_days > 0).then_some(Permission::RENEWAL))
        .collect();
    for cluster in Terms::from(terms).clusters.into_keys() {
        let kinds = CredentialKind::FOR_CLUSTERS
            .into_iter()
            .filter(|kind| terms.slurm || *kind == CredentialKind::Ssh);
        scope.extend(kinds.map(|kind| ClusterAccess { cluster: cluster.clone(), kind }.into()));
    }
    scope.to_string()
}

fn as_text(setting: &Setting, value: &Value) -> Result<String, Fault> {
    let text = match value {
        Value::Null => Some(setting.text(&GatewaySettings::default())),
        Value::String(text) => Some(text.clone()),
        Value::Number(seconds) if setting.input == Input::Duration => Some(format!("{seconds}s")),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        Value::Array(items) if setting.is_list() => {
            items.iter().map(Value::as_str).collect::<Option<Vec<_>>>().map(|it| it.join("\n"))
        }
        Value::Array(_) | Value::Object(_) => None,
    };
    text.ok_or_else(|| Fault::invalid(setting.field(), "It has the wrong type."))
}
