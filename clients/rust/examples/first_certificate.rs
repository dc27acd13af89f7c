//! Gets an SSH certificate for one user, with a terminal in place of a web site.

use std::{env, error::Error, fs, io};

use gatepass_client::{Options, oauth2};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let (url, consumer_key) = (env::var("GATEPASS_URL")?, env::var("GATEPASS_CONSUMER_KEY")?);
    let ca_file = env::var_os("GATEPASS_CA_FILE").map(Into::into);
    let options = Options { ca_file, ..Options::default() };
    let client = oauth2::Client::new(&url, &consumer_key, &fs::read("private.pem")?, options)?;

    let pending = client.request_authorization("https://localhost:9000/back", &[oauth2::SSH])?;
    println!("Open this address and sign in: {}", pending.url);
    println!("Then paste the address at which the browser stops:");
    let mut returned = String::new();
    io::stdin().read_line(&mut returned)?;

    let grant = client.get_grant(&pending, returned.trim()).await?;
    client.get_ssh_certificate(&grant, None).await?.write("id_gateway")?;
    println!("id_gateway now logs in as {}", grant.username);
    Ok(())
}
