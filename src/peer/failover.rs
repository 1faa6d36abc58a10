//! What to try when connecting has timed out.
//!
//! libpq moves on from a host that refuses, but from a silent one only while it keeps the time itself, which dblink does
//! not let it from PostgreSQL 16 on. Each further try therefore leaves out one more host, and the rest to libpq: a
//! host that rejects the password still ends the search.

use std::net::ToSocketAddrs;

use rand::seq::SliceRandom;

use super::libpq::{Conninfo, text_of};

/// The options that hold a list, with an element for each host.
const LISTS: [&str; 3] = ["host", "hostaddr", "port"];
type Endpoint = [Vec<u8>; 3];

/// Rounds of connection strings. Within a round the next is for when one times out; the next round is for any failure.
///
/// `given` has been tried as it is, and `completed` is the same with its service and the environment.
pub fn rounds(given: &Conninfo, completed: &Conninfo) -> Vec<Vec<Vec<u8>>> {
    let mut hosts: Vec<Endpoint> = hosts(completed).into_iter().flat_map(addresses).collect();
    if hosts.len() < 2 {
        return Vec::new();
    }
    let (mut options, mut tried) = (given.clone(), 1);
    if completed.get("load_balance_hosts") == Some(b"random") {
        // Any of them may have been first.
        hosts.shuffle(&mut rand::rng());
        options.set("load_balance_hosts", b"disable");
        tried = 0;
    }
    let round = |options: &Conninfo, first: usize| (first..hosts.len()).map(|at| to(options, &hosts[at..])).collect();
    if completed.get("target_session_attrs") != Some(b"prefer-standby") {
        return vec![round(&options, tried)];
    }
    let wanting = |(kind, first): (&str, usize)| {
        options.set("target_session_attrs", kind.as_bytes());
        round(&options, first)
    };
    [("standby", tried), ("any", 0)].map(wanting).into()
}

/// One port serves every host. libpq has already refused lists that differ in length otherwise.
fn hosts(options: &Conninfo) -> Vec<Endpoint> {
    let lists = LISTS.map(|name| options.get(name).unwrap_or_default().split(|&byte| byte == b',').collect::<Vec<_>>());
    let host = |index: usize| lists.each_ref().map(|list| list.get(index).unwrap_or(&list[0]).to_vec());
    (0..lists[0].len().max(lists[1].len())).map(host).collect()
}

/// The timeout holds for each address of a name.
fn addresses(host: Endpoint) -> Vec<Endpoint> {
    let [name, address, port] = &host;
    let is_socket = matches!(name.first(), None | Some(b'/' | b'@'));
    if is_socket || !address.is_empty() {
        return vec![host];
    }
    match (text_of(name), 0).to_socket_addrs().map(Vec::from_iter) {
        Ok(found) if found.len() > 1 => {
            found.iter().map(|found| [name.clone(), found.ip().to_string().into(), port.clone()]).collect()
        }
        _ => vec![host],
    }
}

fn to(options: &Conninfo, hosts: &[Endpoint]) -> Vec<u8> {
    let mut options = options.clone();
    for (index, name) in LISTS.into_iter().enumerate() {
        options.set(name, &hosts.iter().map(|host| &host[index][..]).collect::<Vec<_>>().join(&b','));
    }
    options.connection_string()
}
