use std::{env, error::Error, fs, path::PathBuf};

/// Messages that hold a password, token or verifier get a `Debug` that prints none of their fields.
const SECRET_MESSAGES: &[&str] = &[
    "issuer.v1.ArriveRequest",
    "issuer.v1.ArriveResponse",
    "issuer.v1.Challenge",
    "issuer.v1.CheckStaffRequest",
    "issuer.v1.DepartRequest",
    "issuer.v1.DepartResponse",
    "issuer.v1.FinishStaffSignInRequest",
    "issuer.v1.FinishStaffSignInResponse",
    "issuer.v1.GetCertificateRequest",
    "issuer.v1.GetCredentialRequest",
    "issuer.v1.GetCredentialResponse",
    "issuer.v1.GetRequestKeysResponse",
    "issuer.v1.GetSshCertificateRequest",
    "issuer.v1.GetUserInfoRequest",
    "issuer.v1.IntrospectRequest",
    "issuer.v1.RedeemResponse",
    "issuer.v1.SealedGrant",
    "issuer.v1.SignInRequest",
    "issuer.v1.SignInResponse",
    "issuer.v1.Trip",
    "registry.v1.AddGatewayRequest",
    "registry.v1.AddStaffRequest",
    "registry.v1.ImportGatewayRequest",
    "registry.v1.OpenSessionRequest",
    "registry.v1.OpenSessionResponse",
    "registry.v1.OpenUserSessionRequest",
    "registry.v1.OpenUserSessionResponse",
    "registry.v1.RegisterRequest",
    "registry.v1.ResetSecretResponse",
    "registry.v1.RotateKeyRequest",
    "registry.v1.SetStaffPasswordRequest",
    "transactions.v1.AbandonCredentialRequest",
    "transactions.v1.Approval",
    "transactions.v1.BeginAccountRequest",
    "transactions.v1.BeginAccountResponse",
    "transactions.v1.BeginAuthorizationRequest",
    "transactions.v1.BeginAuthorizationResponse",
    "transactions.v1.BeginRequest",
    "transactions.v1.BeginResponse",
    "transactions.v1.Claim",
    "transactions.v1.Code",
    "transactions.v1.CollectRequest",
    "transactions.v1.DenyRequest",
    "transactions.v1.DescribeRequest",
    "transactions.v1.EndOwnGrantRequest",
    "transactions.v1.EnterCodeRequest",
    "transactions.v1.EnterCodeResponse",
    "transactions.v1.ExchangeRequest",
    "transactions.v1.ExchangeResponse",
    "transactions.v1.IdentifyRequest",
    "transactions.v1.InspectRequest",
    "transactions.v1.LeaveAccountRequest",
    "transactions.v1.OpenAttemptRequest",
    "transactions.v1.OpenIssueRequest",
    "transactions.v1.OpenRequest",
    "transactions.v1.PollRequest",
    "transactions.v1.RecordCredentialRequest",
    "transactions.v1.RecordSshCertificateRequest",
    "transactions.v1.Refresh",
    "transactions.v1.RevokeRequest",
    "transactions.v1.Tokens",
    "transactions.v1.ViewAccountRequest",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=gatepass");
    let out = PathBuf::from(env::var("OUT_DIR")?);

    let mut files = Vec::new();
    for package in fs::read_dir("gatepass")? {
        for file in fs::read_dir(package?.path().join("v1"))? {
            files.push(file?.path());
        }
    }
    files.sort();
    let mut compiler = protox::Compiler::new(["."])?;
    compiler.include_source_info(true).open_files(files)?;
    fs::write(out.join("descriptors.bin"), compiler.encode_file_descriptor_set())?;

    let paths: Vec<_> = SECRET_MESSAGES
        .iter()
        .map(|name| format!("crate::{}", name.replace(".v1.", "::")))
        .collect();
    fs::write(out.join("redacted.rs"), format!("redacted_debug!({});", paths.join(", ")))?;

    let descriptors = compiler.file_descriptor_set();
    let (mut methods, mut repeatable) = (Vec::new(), Vec::new());
    for file in &descriptors.file {
        for service in &file.service {
            for method in &service.method {
                let path = format!("/{}.{}/{}", file.package(), service.name(), method.name());
                if method
                    .options
                    .as_ref()
                    .is_some_and(|options| options.idempotency_level.is_some())
                {
                    repeatable.push(path.clone());
                }
                methods.push(path);
            }
        }
    }
    fs::write(out.join("methods.rs"), format!("&{methods:?}"))?;
    fs::write(out.join("repeatable.rs"), format!("&{repeatable:?}"))?;

    tonic_prost_build::configure()
        .build_transport(false)
        .boxed(".gatepass.transactions.v1.CloseAttemptRequest.Authenticated.run_as")
        .codec_path("crate::codec::SmallBuffers")
        .skip_debug(SECRET_MESSAGES.iter().map(|name| format!(".gatepass.{name}")))
        .compile_fds(descriptors)?;
    Ok(())
}
