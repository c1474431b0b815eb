//! Exact reasoning about argument conditions.
//!
//! A cube is the set of calls whose arguments have some bits fixed and the rest free. Every condition is a
//! union of cubes, so emptiness, containment and examples all come from intersecting and splitting them.

use super::{Action, Args, Condition, Rule, Test};

/// With more cubes than this, or 100 times as many steps, an operation fails with [`TooComplex`].
const BUDGET: usize = 200_000;

#[derive(Debug)]
pub struct TooComplex;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cube {
    pub mask: Args,
    /// Free bits are 0, so this is also the smallest member.
    pub value: Args,
}

impl Cube {
    /// The calls in which the bits `mask` of one argument are as in `value`.
    pub fn on(arg: u8, mask: u64, value: u64) -> Self {
        let mut cube = Self::default();
        cube.mask[usize::from(arg)] = mask;
        cube.value[usize::from(arg)] = value & mask;
        cube
    }

    fn intersect(&self, other: &Self) -> Option<Self> {
        let agree =
            (0..6).all(|arg| (self.value[arg] ^ other.value[arg]) & self.mask[arg] & other.mask[arg] == 0);
        if !agree {
            return None;
        }
        let join = |ours: &Args, theirs: &Args| std::array::from_fn(|arg| ours[arg] | theirs[arg]);
        Some(Self { mask: join(&self.mask, &other.mask), value: join(&self.value, &other.value) })
    }

    /// The parts of this cube outside `other`.
    fn without(mut self, other: &Self) -> Vec<Self> {
        if self.intersect(other).is_none() {
            return vec![self];
        }
        let mut parts = Vec::new();
        for (arg, bit) in (0..6).flat_map(|arg| (0..64).rev().map(move |place| (arg, 1u64 << place))) {
            if other.mask[arg] & !self.mask[arg] & bit != 0 {
                self.mask[arg] |= bit;
                let mut outside = self;
                outside.value[arg] |= !other.value[arg] & bit;
                self.value[arg] |= other.value[arg] & bit;
                parts.push(outside);
            }
        }
        parts
    }

    pub fn conditions(&self) -> Vec<Condition> {
        (0..6)
            .filter(|arg| self.mask[*arg] != 0)
            .map(|arg| Condition::masked(arg as u8, self.mask[arg], self.value[arg]))
            .collect()
    }
}

fn of_condition(condition: &Condition) -> Vec<Cube> {
    let arg = condition.arg;
    let all = condition.width();
    // The numbers that first differ from `value`, reading from the top, at one of the bits in `at`.
    let differing = |value: u64, at: u64| {
        let bits = (0..64).map(|place| 1u64 << place).filter(move |bit| bit & at & all != 0);
        bits.map(move |bit| Cube::on(arg, all & !(bit - 1), value ^ bit))
    };
    match condition.test {
        Test::Is(value) => vec![Cube::on(arg, all, value)],
        Test::IsNot(value) => differing(value, all).collect(),
        Test::AtLeast(value) => differing(value, !value).chain([Cube::on(arg, all, value)]).collect(),
        Test::AtMost(value) => differing(value, value).chain([Cube::on(arg, all, value)]).collect(),
        Test::Masked { mask, is } if is & !mask == 0 => vec![Cube::on(arg, mask, is)],
        Test::Masked { .. } => Vec::new(),
    }
}

/// The arguments for which every condition holds.
pub fn of_conditions(conditions: &[Condition]) -> Result<Vec<Cube>, TooComplex> {
    let mut cubes = vec![Cube::default()];
    for condition in conditions {
        let more = of_condition(condition);
        cubes = intersection(&cubes, &more).take(BUDGET).collect();
        if cubes.len() == BUDGET {
            return Err(TooComplex);
        }
    }
    Ok(cubes)
}

/// The arguments with which a rule allows its call.
pub fn allowed(rule: &Rule) -> Result<Vec<Cube>, TooComplex> {
    if rule.otherwise == Action::Allow {
        return Ok(vec![Cube::default()]);
    }
    let each = rule.allowed_when.iter().map(|clause| of_conditions(&clause.conditions));
    Ok(each.collect::<Result<Vec<_>, _>>()?.concat())
}

/// What is in both `ours` and `theirs`.
pub fn intersection(ours: &[Cube], theirs: &[Cube]) -> impl Iterator<Item = Cube> {
    ours.iter().flat_map(move |cube| theirs.iter().filter_map(move |other| cube.intersect(other)))
}

/// What is in `cubes` and not in `taken`.
pub fn subtract(cubes: &[Cube], taken: &[Cube]) -> Result<Vec<Cube>, TooComplex> {
    let mut left = cubes.to_vec();
    let mut steps = 0;
    for other in taken {
        steps += left.len();
        if left.len() > BUDGET || steps > 100 * BUDGET {
            return Err(TooComplex);
        }
        left = left.into_iter().flat_map(|cube| cube.without(other)).collect();
    }
    Ok(left)
}

/// Whether `inner` is certainly a subset of `outer`. False if that is too complex to decide.
pub fn is_subset(inner: &[Cube], outer: &[Cube]) -> bool {
    subtract(inner, outer).is_ok_and(|left| left.is_empty())
}

/// Whether a rule certainly allows its call whatever the arguments.
pub fn allows_all_arguments(rule: &Rule) -> bool {
    allowed(rule).is_ok_and(|allowed| is_subset(&[Cube::default()], &allowed))
}

/// Arguments on both sides of each condition of a rule, with the others holding where they can.
pub fn boundary_cases(rule: &Rule) -> Vec<Args> {
    let mut cases = vec![[0; 6], [u64::MAX; 6]];
    for clause in &rule.allowed_when {
        let inside = of_conditions(&clause.conditions)
            .ok()
            .and_then(|cubes| Some(cubes.first()?.value))
            .unwrap_or_default();
        for condition in &clause.conditions {
            let values = match condition.test {
                Test::Masked { mask, is } => {
                    (0..64).map(|place| is ^ (1 << place & mask)).chain([is | !mask]).collect()
                }
                Test::Is(value) | Test::IsNot(value) | Test::AtLeast(value) | Test::AtMost(value) => {
                    vec![value, value.wrapping_sub(1), value.wrapping_add(1)]
                }
            };
            // The upper half must count for a 64-bit condition, and must not for a 32-bit one.
            for value in values.into_iter().flat_map(|value| [value, value ^ 1 << 32]) {
                let mut args = inside;
                args[usize::from(condition.arg)] = value;
                cases.push(args);
            }
        }
    }
    cases.sort_unstable();
    cases.dedup();
    cases
}
