//! The paper's protocol for the earth mover's distance (its Algorithm 1, Theorem 3.4 and Corollaries 3.5 and 3.6): of a
//! sketch's layers, the finest that decodes gives the answer. A sketch with a tolerance is the case of one layer. The
//! distance itself is in [`crate::assignment`].

use super::advice::{Diagnosis, too_coarse};
use super::classify::classify;
use super::recover::{Context, Setback, recover};
use super::resolution::{Scale, Specimens};
use super::zeros::restore_zeros_of;
use super::{Decoded, Host, Layer, Local, Plan, Sketch, Stored};
use crate::Result;
use crate::riblt::check_growth;

/// `difference` has a layer for each of `plans`, and `table` comes with the number of rows on both sides.
pub fn decode(
    difference: Sketch,
    plans: Vec<Plan>,
    table: Option<(&mut dyn Local, i64)>,
    mut scale: Scale,
    host: Host<'_>,
) -> Result<Decoded> {
    let (shape, finest) = (&difference.shape, &difference.layers[0]);
    let mut diagnosis = Diagnosis::new(&difference, finest, table.as_ref().map(|&(_, rows)| rows));
    let strict = shape.tolerance.is_some();
    let (Stored { integers, sparse }, layout) = (host.stored[0], host.layout.unwrap_or(shape.layout()));
    let table = table.map(|(local, _)| local);
    let mut context = Context { layout, table, integers, strict, folding: None, complete: host.complete };
    let mut failure = Setback::Overloaded;
    for (index, (layer, plan)) in difference.layers.into_iter().zip(plans).enumerate() {
        check_growth(plan.sum_buckets * layer.carried.values.width())?;
        if !strict {
            scale.observe(&layer, &plan);
            if index > 0 && scale.is_surely_below(&plan, difference.dimensions) {
                break;
            }
        }
        let Layer { names, fine_names, gauges, carried } = layer;
        let names = names.peel();
        let attempt = names.as_deref().ok_or(Setback::Overloaded).and_then(|names| {
            let recovered = recover(names, fine_names, carried, index, plan, &mut context)?;
            let specimens = (!strict).then(|| Specimens::of(&recovered, plan.space));
            Ok((classify(recovered, layout, plan.space, strict)?, specimens))
        });
        failure = match attempt {
            // Extra rows need no sums, so far more of them may peel than the sketch was asked to hold.
            Ok(((differences, _), _)) if differences.len() > plan.sum_buckets => Setback::Overloaded,
            Ok(((mut differences, resolution), specimens)) => {
                if sparse {
                    differences.iter_mut().for_each(|difference| restore_zeros_of(difference, plan.space));
                }
                let table = context.table.as_deref_mut();
                match specimens.map(|seen| scale.blurred(seen, resolution, index, table)).transpose()?.flatten() {
                    None => return Ok(Decoded { differences, resolution, layer: index }),
                    Some(apart) if index == 0 && apart <= plan.space.tolerance.get() => {
                        return Err(too_coarse(resolution, apart));
                    }
                    Some(_) if index > 0 => break,
                    Some(_) => Setback::Noisy(1.0),
                }
            }
            Err(Setback::Error(error)) => return Err(error),
            // What stopped the finest layer is what must be mended.
            Err(Setback::Unnamed) if index > 0 => failure,
            Err(_) if matches!(failure, Setback::Unnamed) => failure,
            Err(failure) => failure,
        };
        diagnosis.observe(&gauges, names.as_deref(), &plan);
    }
    Err(diagnosis.explain(failure, shape))
}
