//! PostGIS points in extended well-known binary, the form that PostGIS sends and receives.

const POINT: u32 = 1;
const HAS_Z: u32 = 0x8000_0000;
const HAS_M: u32 = 0x4000_0000;
const HAS_SRID: u32 = 0x2000_0000;

#[derive(Clone, Copy)]
pub struct GeoPoint {
    pub x: f64,
    pub y: f64,
    pub z: Option<f64>,
    pub m: Option<f64>,
    /// 0 for none.
    pub srid: u32,
}

impl GeoPoint {
    /// `None` for another shape, and for a point that is empty or has a NaN.
    pub fn read(bytes: &[u8]) -> Option<GeoPoint> {
        let (&order, rest) = bytes.split_first()?;
        let word = |bytes: &[u8; 4]| if order == 1 { u32::from_le_bytes(*bytes) } else { u32::from_be_bytes(*bytes) };
        let (kind, rest) = rest.split_first_chunk().map(|(kind, rest)| (word(kind), rest))?;
        if kind & !(HAS_SRID | HAS_Z | HAS_M) != POINT {
            return None;
        }
        let (srid, rest) = if kind & HAS_SRID == 0 {
            (0, rest)
        } else {
            rest.split_first_chunk().map(|(srid, rest)| (word(srid), rest))?
        };
        let number = |&x: &[u8; 8]| if order == 1 { f64::from_le_bytes(x) } else { f64::from_be_bytes(x) };
        let mut numbers = rest.as_chunks().0.iter().map(number).take_while(|x| !x.is_nan());
        let (x, y) = (numbers.next()?, numbers.next()?);
        let mut optional = |flag: u32| if kind & flag == 0 { Some(None) } else { numbers.next().map(Some) };
        Some(GeoPoint { x, y, z: optional(HAS_Z)?, m: optional(HAS_M)?, srid })
    }

    pub fn write(&self) -> Vec<u8> {
        let srid = Some(self.srid).filter(|&srid| srid != 0);
        let kind = POINT | self.z.map_or(0, |_| HAS_Z) | self.m.map_or(0, |_| HAS_M) | srid.map_or(0, |_| HAS_SRID);
        let words = [kind].into_iter().chain(srid).flat_map(u32::to_le_bytes);
        let numbers = [self.x, self.y].into_iter().chain(self.z).chain(self.m).flat_map(f64::to_le_bytes);
        [1].into_iter().chain(words).chain(numbers).collect()
    }
}

/// The SRID that a column's type modifier demands.
pub fn declared_srid(modifier: i32) -> Option<u32> {
    u32::try_from(modifier).ok().map(|modifier| (modifier & 0x0fff_ff00) >> 8).filter(|&srid| srid != 0)
}
