//! PostGIS points in extended well-known binary, the form that PostGIS sends and receives.

const POINT: u32 = 1;
const HAS_Z: u32 = 0x8000_0000;
const HAS_SRID: u32 = 0x2000_0000;

/// Appends the coordinates of a point and returns its SRID. `None` for anything else: another shape, an empty point,
/// one with a measure, or with a height unless `with_height`.
pub fn read_point(bytes: &[u8], with_height: bool, coords: &mut Vec<f64>) -> Option<u32> {
    let (&order, rest) = bytes.split_first()?;
    let word = |bytes: &[u8; 4]| if order == 1 { u32::from_le_bytes(*bytes) } else { u32::from_be_bytes(*bytes) };
    let (kind, rest) = rest.split_first_chunk().map(|(kind, rest)| (word(kind), rest))?;
    if kind & !(HAS_SRID | if with_height { HAS_Z } else { 0 }) != POINT {
        return None;
    }
    let (srid, rest) = if kind & HAS_SRID == 0 {
        (0, rest)
    } else {
        rest.split_first_chunk().map(|(srid, rest)| (word(srid), rest))?
    };
    coords.extend(
        rest.as_chunks().0.iter().map(|&x| if order == 1 { f64::from_le_bytes(x) } else { f64::from_be_bytes(x) }),
    );
    coords.iter().all(|x| !x.is_nan()).then_some(srid)
}

pub fn write_point(coords: &[f64], srid: u32) -> Vec<u8> {
    let kind = POINT | if coords.len() == 3 { HAS_Z } else { 0 } | if srid == 0 { 0 } else { HAS_SRID };
    let srid = Some(srid).filter(|&srid| srid != 0).into_iter().flat_map(u32::to_le_bytes);
    [1].into_iter().chain(kind.to_le_bytes()).chain(srid).chain(coords.iter().flat_map(|x| x.to_le_bytes())).collect()
}

/// The SRID that a column's type modifier demands, or 0.
pub fn declared_srid(modifier: i32) -> u32 {
    if modifier < 0 { 0 } else { (modifier as u32 & 0x0fff_ff00) >> 8 }
}
