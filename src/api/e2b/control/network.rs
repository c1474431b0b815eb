//! Turns E2B's network options into destinations within the tenant's egress list.

use super::refusals::{is_given, unsupported};
use crate::job::{Code, Destination, NetworkChoice, Problem, quoted};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

const MOST_ENTRIES: usize = 256;
pub const ALL_TRAFFIC: &str = "0.0.0.0/0";
const ALL_IPV6_TRAFFIC: &str = "::/0";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", expecting = "a JSON object")]
pub struct NetworkRules {
    /// Hosts and addresses. With none, it is the tenant's egress list, unless all traffic is denied.
    allow_out: Option<Vec<String>>,
    /// Only `0.0.0.0/0` can be denied.
    deny_out: Option<Vec<String>>,
    #[serde(rename = "allow_internet_access")]
    pub allow_internet_access: Option<bool>,
    // The rest are read only to be refused.
    #[schemars(skip)]
    allow_public_traffic: Option<bool>,
    #[schemars(skip)]
    expose_localhost_ports: Option<bool>,
    #[schemars(skip)]
    rules: Value,
    #[schemars(skip)]
    egress_proxy: Value,
    #[schemars(skip)]
    dns_servers: Value,
    #[schemars(skip)]
    mask_request_host: Value,
    #[schemars(skip)]
    https_ports: Value,
}

impl NetworkRules {
    pub fn within(self, egress: &[Destination]) -> Result<NetworkChoice, Problem> {
        self.check_supported()?;
        let (allowed, denied) = (self.allow_out.unwrap_or_default(), self.deny_out.unwrap_or_default());
        if !denied.is_empty() && !denied.iter().any(|entry| entry == ALL_TRAFFIC) {
            return Err(unsupported(
                "network.denyOut",
                "deny 0.0.0.0/0, and list what is allowed in allowOut",
            ));
        }
        let is_open = denied.is_empty() && self.allow_internet_access != Some(false);
        let mut allow = if is_open && allowed.is_empty() { egress.to_vec() } else { Vec::new() };
        if allowed.len() > MOST_ENTRIES {
            return Err(Problem::invalid(
                "network.allowOut",
                format_args!("give at most {MOST_ENTRIES} entries"),
            ));
        }
        for entry in &allowed {
            for destination in permitted_part(entry, egress)? {
                if !allow.contains(&destination) {
                    allow.push(destination);
                }
            }
        }
        Ok(NetworkChoice { allow: Some(allow) })
    }

    fn check_supported(&self) -> Result<(), Problem> {
        let token = "a sandbox's ports always need its traffic access token";
        for (field, is_asked, remedy) in [
            ("rules", is_given(&self.rules), "have the code send those headers itself"),
            ("egressProxy", is_given(&self.egress_proxy), "traffic leaves through cordon's own proxy"),
            ("dnsServers", is_given(&self.dns_servers), "names are resolved by the host"),
            ("maskRequestHost", is_given(&self.mask_request_host), "have the server accept any Host"),
            ("httpsPorts", is_given(&self.https_ports), "serve plain HTTP inside the sandbox"),
            ("allowPublicTraffic", self.allow_public_traffic == Some(true), token),
            ("exposeLocalhostPorts", self.expose_localhost_ports == Some(false), token),
        ] {
            if is_asked {
                return Err(unsupported(&format!("network.{field}"), remedy));
            }
        }
        Ok(())
    }
}

/// What both `entry` and the tenant's list allow. An entry without a port means every port.
fn permitted_part(entry: &str, egress: &[Destination]) -> Result<Vec<Destination>, Problem> {
    if entry == ALL_TRAFFIC || entry == ALL_IPV6_TRAFFIC {
        return Ok(egress.to_vec());
    }
    let host = match entry.split_once('/') {
        None => entry,
        Some((address, "32")) if !address.contains(':') => address,
        Some((address, "128")) => address,
        Some(_) => {
            let remedy = format!("list hosts or single addresses in place of the range {}", quoted(entry));
            return Err(unsupported("network.allowOut", &remedy));
        }
    };
    let asked: Destination = host.parse().map_err(|why| Problem::invalid("network.allowOut", why))?;
    let mut permitted = Vec::new();
    for own in egress {
        let asked = Destination { host: asked.host.clone(), port: asked.port.or(own.port) };
        let own_host = Destination { host: own.host.clone(), port: asked.port };
        if own.covers(&asked) {
            permitted.push(asked);
        } else if own.covers(&own_host) && asked.covers(&own_host) {
            permitted.push(own_host);
        }
    }
    if permitted.is_empty() {
        let listed: Vec<_> = egress.iter().map(ToString::to_string).collect();
        let detail = format!("network.allowOut: {asked} is not within this tenant's egress list, {listed:?}");
        return Err(Problem::new(Code::Forbidden, detail));
    }
    Ok(permitted)
}
