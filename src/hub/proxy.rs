//! Which proxy, if any, an address is reached through.

use std::net::IpAddr;

use percent_encoding::percent_decode_str;
use ureq::Proxy;
use url::Url;

use super::settings::variable;

pub(super) fn proxy_for(url: &Url) -> Result<Option<Proxy>, String> {
    let exceptions = either_case("NO_PROXY").unwrap_or_default().to_lowercase();
    if exceptions.split(',').any(|entry| covers(entry.trim(), url)) {
        return Ok(None);
    }
    // Unlike in Python, `HTTP_PROXY` alone serves `https://` too.
    for name in [&format!("{}_PROXY", url.scheme().to_uppercase()), "ALL_PROXY", "HTTP_PROXY"] {
        let Some(address) = either_case(name) else { continue };
        // `ureq` takes a password as it stands, and always lets a SOCKS 5 proxy resolve names.
        let address = percent_decode_str(&address).decode_utf8_lossy();
        return match Proxy::new(address.replacen("socks5h://", "socks5://", 1)) {
            Ok(proxy) => Ok(Some(proxy)),
            // The address is not quoted, as it may hold a password.
            Err(_) => Err(format!("{name} is not the address of an HTTP or SOCKS proxy")),
        };
    }
    Ok(None)
}

/// Lower case wins, as in Python and curl.
fn either_case(name: &str) -> Option<String> {
    variable(&name.to_lowercase()).or_else(|| variable(name))
}

/// Whether an entry of `NO_PROXY` applies to `url`.
fn covers(entry: &str, url: &Url) -> bool {
    if entry == "*" {
        return true;
    }
    let port = format!(":{}", url.port_or_known_default().unwrap_or_default());
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let entry = entry.strip_suffix(&port).unwrap_or(entry).trim_matches(['[', ']']);
    if let Ok(address) = host.parse() {
        return is_in_network(address, entry).unwrap_or(false);
    }
    let domain = entry.trim_start_matches(['*', '.']);
    !domain.is_empty() && (host == domain || host.ends_with(&format!(".{domain}")))
}

/// `None` unless `network` is an address, or a range such as `10.0.0.0/8`, of the same family.
fn is_in_network(address: IpAddr, network: &str) -> Option<bool> {
    let Some((start, length)) = network.split_once('/') else {
        return Some(network.parse::<IpAddr>().ok()? == address);
    };
    let same_bits = match (address, start.parse().ok()?) {
        (IpAddr::V4(one), IpAddr::V4(other)) => (one.to_bits() ^ other.to_bits()).leading_zeros(),
        (IpAddr::V6(one), IpAddr::V6(other)) => (one.to_bits() ^ other.to_bits()).leading_zeros(),
        _ => return None,
    };
    Some(same_bits >= length.parse::<u32>().ok()?)
}
