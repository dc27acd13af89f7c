//! Who may call what.

use std::{collections::HashSet, fmt, path::Path};

use anyhow::{Result, ensure};
use gatepass_config::{Reloading, Services, files};
use gatepass_model::staff::StaffRole;
use gatepass_pkix::CertificateSummary;
use gatepass_proto::{Fault, Reason, issuer, registry, transactions};

use self::Role::{Admin, AdminUi, Edge, Issuer, Registry, Transactions};
use crate::LeastRole;

/// Each gRPC service, and the roles that may call it. Everything else is refused.
const ACCESS: &[(&str, &[Role])] = &[
    (registry::lookup_service_server::SERVICE_NAME, &[Edge, Issuer]),
    (registry::registration_service_server::SERVICE_NAME, &[Edge]),
    (registry::gateway_admin_service_server::SERVICE_NAME, &[Admin, AdminUi]),
    (registry::alert_service_server::SERVICE_NAME, &[Admin, AdminUi]),
    (registry::import_service_server::SERVICE_NAME, &[Admin]),
    (registry::staff_admin_service_server::SERVICE_NAME, &[Admin]),
    (registry::staff_session_service_server::SERVICE_NAME, &[AdminUi]),
    (registry::user_admin_service_server::SERVICE_NAME, &[Admin, AdminUi]),
    (transactions::access_service_server::SERVICE_NAME, &[Edge]),
    (transactions::device_service_server::SERVICE_NAME, &[Edge]),
    (transactions::grant_service_server::SERVICE_NAME, &[Issuer]),
    (transactions::flow_service_server::SERVICE_NAME, &[Edge]),
    (transactions::attempt_service_server::SERVICE_NAME, &[Issuer]),
    (transactions::ledger_service_server::SERVICE_NAME, &[Admin, Registry]),
    (transactions::relay_service_server::SERVICE_NAME, &[Registry]),
    (transactions::revocation_service_server::SERVICE_NAME, &[Issuer]),
    (transactions::seal_store_service_server::SERVICE_NAME, &[Issuer]),
    (transactions::audit_service_server::SERVICE_NAME, &[Issuer, Admin]),
    (issuer::seal_service_server::SERVICE_NAME, &[Edge]),
    (issuer::signed_log_service_server::SERVICE_NAME, &[Edge]),
    (issuer::issuer_service_server::SERVICE_NAME, &[Edge]),
    (issuer::federation_service_server::SERVICE_NAME, &[Edge]),
    (issuer::token_service_server::SERVICE_NAME, &[Edge]),
    (issuer::staff_service_server::SERVICE_NAME, &[Registry]),
    (issuer::key_service_server::SERVICE_NAME, &[Edge, Admin]),
    ("grpc.health.v1.Health", &[Edge, Registry, Transactions, Issuer, AdminUi, Admin]),
    ("grpc.reflection.v1.ServerReflection", &[Admin]),
    ("grpc.reflection.v1alpha.ServerReflection", &[Admin]),
];

/// Only the registry can check a session, so admin-ui reads the ledger through it.
const FORWARDED: (Role, &str, Role) =
    (Registry, transactions::ledger_service_server::SERVICE_NAME, AdminUi);

/// The common name of a client certificate: a component's name, or a member of staff's, as `admin:NAME`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Edge,
    AdminUi,
    Issuer,
    Registry,
    Transactions,
    Admin,
}

impl Role {
    /// Callers before those whom they call.
    pub const COMPONENTS: [Self; 5] = [Edge, AdminUi, Issuer, Registry, Transactions];

    pub fn name(self) -> &'static str {
        match self {
            Edge => "edge",
            AdminUi => "admin-ui",
            Issuer => "issuer",
            Registry => "registry",
            Transactions => "transactions",
            Admin => "admin",
        }
    }

    /// Whether this role has any business with `service`.
    pub fn calls(self, service: Self) -> bool {
        let package = format!("gatepass.{service}.");
        ACCESS.iter().any(|(name, roles)| name.starts_with(&package) && roles.contains(&self))
    }

    /// The name in a service's certificate. Callers check it whatever address they dialled, so one
    /// service cannot pose as another.
    pub fn server_name(self) -> String {
        format!("{self}.gatepass.internal")
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Who made a call. Every request that reaches a service carries it as an extension.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Caller {
    pub role: Role,
    /// The administrator's name, or the component's.
    pub name: String,
    /// It is set for a member of staff's own certificate.
    pub staff_role: Option<StaffRole>,
}

impl Caller {
    pub fn from_certificate(certificate: &CertificateSummary) -> Option<Self> {
        let name = certificate.subject.common_name()?;
        let (role, staff_role, name) = match name.split_once(':') {
            Some((_, "")) => return None,
            Some((word, name)) => {
                (Admin, Some(*StaffRole::ALL.iter().find(|it| it.label() == word)?), name)
            }
            None => (Role::COMPONENTS.into_iter().find(|role| role.name() == name)?, None, name),
        };
        Some(Self { role, name: name.to_owned(), staff_role })
    }

    /// Expiry and revocation are checked on each call, because connections last for ever.
    pub(crate) fn admit(
        certificate: &CertificateSummary,
        (server, path): (Role, &str),
        revoked: &Revoked,
        now: i64,
    ) -> Result<Self, Fault> {
        let refuse = |why: String| Fault::new(Reason::Forbidden, why);
        if certificate.not_after < now || revoked.contains(certificate) {
            return Err(refuse("This identity has expired or has been revoked.".to_owned()));
        }
        let caller = Self::from_certificate(certificate)
            .ok_or_else(|| refuse("This certificate names no role.".to_owned()))?;
        let service = service_of(path);
        let is_listed =
            ACCESS.iter().any(|(name, roles)| *name == service && roles.contains(&caller.role));
        if !is_listed && (server, service, caller.role) != FORWARDED {
            return Err(refuse(format!("The role {} may not call {service}.", caller.role)));
        }
        if let Some(role) = caller.staff_role.filter(|_| !service.starts_with("grpc.")) {
            LeastRole::of(path).admit(role)?;
        }
        Ok(caller)
    }
}

/// Takes the service from a method's path, `/package.Service/Method`.
pub(crate) fn service_of(path: &str) -> &str {
    path.split('/').nth(1).unwrap_or_default()
}

/// The serial numbers of identities that have been shut out.
#[derive(Debug, Default)]
pub struct Revoked(HashSet<String>);

impl Revoked {
    pub(crate) fn watch(services: &Services) -> Result<Reloading<Self>> {
        let list = services.revoked.clone();
        let paths = list.iter().map(|path| path.to_path_buf()).collect();
        Reloading::new(paths, move || list.as_deref().map_or(Ok(Self::default()), Self::read))
    }

    /// Reads one hexadecimal serial to a line. `#` begins a comment.
    pub fn read(path: &Path) -> Result<Self> {
        let mut serials = HashSet::new();
        for (index, line) in files::read_text(path)?.lines().enumerate() {
            let serial = line
                .split('#')
                .next()
                .unwrap_or_default()
                .trim()
                .trim_start_matches("serial=")
                .replace(':', "");
            let is_hex = serial.bytes().all(|byte| byte.is_ascii_hexdigit());
            ensure!(
                is_hex,
                "{}, line {}: expected a serial number in hexadecimal",
                path.display(),
                index + 1
            );
            serials.extend(
                (!serial.is_empty()).then(|| serial.trim_start_matches('0').to_ascii_uppercase()),
            );
        }
        Ok(Self(serials))
    }

    pub fn contains(&self, certificate: &CertificateSummary) -> bool {
        self.0.contains(certificate.serial.trim_start_matches('0'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEDGER: &str = "/gatepass.transactions.v1.LedgerService/QueryLedger";

    fn certificate(name: &str) -> CertificateSummary {
        let subject: gatepass_pkix::DistinguishedName = format!("/CN={name}").parse().unwrap();
        CertificateSummary {
            issuer: subject.clone(),
            subject,
            serial: "0A3F".to_owned(),
            not_before: 0,
            not_after: 100,
        }
    }

    fn admits(name: &str, path: &str) -> bool {
        Caller::admit(&certificate(name), (Transactions, path), &Revoked::default(), 100).is_ok()
    }

    #[test]
    fn each_role_reaches_only_its_own_services() {
        let names = ["edge", "admin-ui", "issuer", "registry", "transactions", "admin:root"];
        for (path, expected) in [
            (LEDGER, &["registry", "admin:root"][..]),
            ("/gatepass.transactions.v1.GrantService/Redeem", &["issuer"]),
            ("/gatepass.transactions.v1.AttemptService/CloseAttempt", &["issuer"]),
            ("/gatepass.transactions.v1.RelayService/ApplyUserAction", &["registry"]),
            ("/gatepass.registry.v1.StaffAdminService/AddStaff", &["admin:root"]),
            ("/gatepass.issuer.v1.IssuerService/SignIn", &["edge"]),
            ("/gatepass.issuer.v1.NewService/Anything", &[]),
            ("", &[]),
        ] {
            assert_eq!(
                names.into_iter().filter(|name| admits(name, path)).collect::<Vec<_>>(),
                expected,
                "{path}"
            );
        }
        assert!(Edge.calls(Issuer) && !AdminUi.calls(Issuer) && !Issuer.calls(Issuer));
    }

    #[test]
    fn every_method_that_staff_can_reach_has_a_least_role() {
        let is_for_staff = |path: &&&str| {
            ACCESS.iter().any(|(name, roles)| *name == service_of(path) && roles.contains(&Admin))
        };
        let methods: Vec<_> = gatepass_proto::METHODS.iter().filter(is_for_staff).collect();
        assert!(methods.len() > 20);
        for path in methods {
            assert!(admits("admin:root", path), "{path} is not in the table of roles");
            assert!(
                !admits("reader:eve", path) || gatepass_proto::REPEATABLE_METHODS.contains(path),
                "{path}"
            );
        }
    }

    #[test]
    fn each_service_has_a_server_name_of_its_own() {
        assert_eq!(Issuer.server_name(), "issuer.gatepass.internal");
    }

    #[test]
    fn a_name_must_be_a_role_exactly() {
        for name in ["admin", "admin:", "Admin:root", "admin-ui2", "someone"] {
            assert!(!admits(name, LEDGER), "{name}");
        }
        let caller = Caller::from_certificate(&certificate("admin:root"));
        assert_eq!(
            caller,
            Some(Caller {
                role: Admin,
                name: "root".to_owned(),
                staff_role: Some(StaffRole::Admin)
            })
        );
    }

    #[test]
    fn an_expired_or_revoked_identity_is_refused() {
        let (admin, file) = (certificate("admin:root"), tempfile::NamedTempFile::new().unwrap());
        assert!(Caller::admit(&admin, (Transactions, LEDGER), &Revoked::default(), 101).is_err());
        for (list, admitted) in
            [("serial=00:0a:3f # a lost laptop", false), ("# none\n\nA3F0", true)]
        {
            std::fs::write(&file, list).unwrap();
            assert_eq!(
                Caller::admit(
                    &admin,
                    (Transactions, LEDGER),
                    &Revoked::read(file.path()).unwrap(),
                    0
                )
                .is_ok(),
                admitted
            );
        }
        std::fs::write(&file, "admin:root").unwrap();
        assert!(Revoked::read(file.path()).is_err());
    }
}
