//! Names some rows of a relation by their keys, for a query that finds them through its index.

use std::collections::BTreeMap;

use pgrx::pg_sys::{self, Oid};
use recon_core::row::fields;
use recon_core::tracking::Key;
use recon_sql::quote;

use super::{Attribute, Description};
use crate::pg::datum::{Value, c_string, from_c_string};
use crate::pg::scope::with_own_memory;
use crate::pg::store::{Descriptor, Store};
use crate::types::{self, field::Codec};

const KEYS: &str = "recon keys";

/// The operator by which an index on a type finds a value.
pub fn equality(of: Oid) -> Option<Oid> {
    // SAFETY: the cache's entries are never freed.
    Some(unsafe { (*pg_sys::lookup_type_cache(of, pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr })
        .filter(|&it| it != Oid::INVALID)
}

/// Calls `query` with a condition and the store that it names, once for each set of columns that are NULL in a key.
pub fn by_keys(description: &Description, keys: &[Key], mut query: impl FnMut(&str, &Store)) {
    let columns: Vec<&Attribute> = description.attributes().take(description.layout().key.len()).collect();
    let codec = |column: &&Attribute| Codec::for_column(types::of(column.declared.into(), -1), None, true);
    let codecs: Vec<Codec> = columns.iter().map(codec).collect();
    let descriptor: Vec<_> =
        columns.iter().map(|column| (column.name.clone(), column.base_type().oid.into())).collect();
    let mut by_nulls = BTreeMap::<Vec<bool>, Vec<&Key>>::new();
    keys.iter()
        .for_each(|key| by_nulls.entry(fields(key).map(|field| field.is_none()).collect()).or_default().push(key));
    for (nulls, keys) in by_nulls {
        let mut store = Store::new(KEYS, Descriptor::new(&descriptor));
        for keys in keys.chunks(1024) {
            crate::pg::check_for_interrupts();
            with_own_memory(|| {
                for key in keys {
                    store.push(
                        &codecs.iter().zip(fields(key)).map(|(codec, field)| codec.get(field)).collect::<Vec<Value>>(),
                    );
                }
            });
        }
        let tests: Vec<_> = columns.iter().zip(nulls).map(|(column, null)| test(description, column, null)).collect();
        query(&format!("EXISTS (SELECT FROM {} WHERE {})", quote(KEYS), tests.join(" AND ")), &store);
        store.close();
    }
}

fn test(description: &Description, column: &Attribute, is_null: bool) -> String {
    let [own, given] = [&description.alias, &quote(KEYS)].map(|table| format!("{table}.{}", quote(&column.name)));
    if is_null {
        // IS NULL would look inside a composite value.
        return format!("{own} IS NOT DISTINCT FROM NULL");
    }
    let (declared, base) = (Oid::from(column.declared), Oid::from(column.base_type().oid));
    let operator = equality(base).expect("the key of a tracked table has an equality");
    let ([mut operand, mut other, mut collation], mut modifier) = ([Oid::INVALID; 3], 0);
    // SAFETY: C strings and valid OIDs in, and C strings out.
    unsafe {
        let table = description.relation.oid.into();
        pg_sys::get_atttypetypmodcoll(table, column.number, &mut other, &mut modifier, &mut collation);
        let given = match collation {
            Oid::INVALID => given,
            _ => format!("({given} COLLATE {})", from_c_string(pg_sys::generate_collation_name(collation))),
        };
        pg_sys::op_input_types(operator, &mut operand, &mut other);
        // Nothing can be cast to the operand of an operator for any array or any enum.
        if pg_sys::get_typtype(operand) as u8 == pg_sys::TYPTYPE_PSEUDO {
            let base = from_c_string(pg_sys::format_type_with_typemod(base, -1));
            let own = if column.declared == column.base_type().oid { own } else { format!("{own}::{base}") };
            return format!("{own} OPERATOR(pg_catalog.=) {given}");
        }
        let text = pg_sys::makeStringInfo();
        pg_sys::generate_operator_clause(text, c_string(&own), declared, operator, c_string(&given), base);
        from_c_string((*text).data)
    }
}
