//! Shares out a budget of threads that cannot cover every pool.

/// What one pool asks for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Claim {
    /// The type that owns the pool, or `None` for a pool that serves them all.
    pub owner: Option<usize>,
    pub least: usize,
    pub wanted: usize,
    /// Offered work, in busy threads.
    pub load: f64,
}

/// Every pool gets its minimum, even past the budget. Each further thread goes to the type that
/// holds the fewest, so a quiet type keeps what it needs up to an equal share, and within the
/// type to its most utilized pool. A shared pool also goes first while it is busier than that one.
pub(crate) fn share(claims: &[Claim], budget: usize) -> Vec<usize> {
    if claims.iter().map(|claim| claim.wanted).sum::<usize>() <= budget {
        return claims.iter().map(|claim| claim.wanted).collect();
    }
    let group = |pool: usize| claims[pool].owner.map_or(0, |owner| owner + 1);
    let mut sizes: Vec<usize> = claims.iter().map(|claim| claim.least).collect();
    let mut held = vec![0; (0..claims.len()).map(group).max().unwrap_or(0) + 1];
    for (pool, size) in sizes.iter().enumerate() {
        held[group(pool)] += size;
    }
    for _ in sizes.iter().sum::<usize>()..budget {
        let utilization = |pool: usize| claims[pool].load / sizes[pool] as f64;
        let short = (0..claims.len()).filter(|&pool| sizes[pool] < claims[pool].wanted);
        let Some(poorest) = short.clone().min_by(|&a, &b| {
            let by_share = held[group(a)].cmp(&held[group(b)]);
            by_share.then_with(|| utilization(b).total_cmp(&utilization(a)))
        }) else {
            break;
        };
        let mut shared = short.filter(|&pool| claims[pool].owner.is_none());
        let pool = shared.find(|&pool| utilization(pool) > utilization(poorest)).unwrap_or(poorest);
        sizes[pool] += 1;
        held[group(pool)] += 1;
    }
    sizes
}

/// Whether `shares` are enough better than the `present` sizes to be more than noise.
pub(crate) fn is_worth_moving(claims: &[Claim], present: &[usize], shares: &[usize]) -> bool {
    let pools = || 0..claims.len();
    let allowed = |pool: usize| (claims[pool].least..=claims[pool].wanted).contains(&present[pool]);
    if !pools().all(allowed) || present.iter().sum::<usize>() != shares.iter().sum::<usize>() {
        return true;
    }
    let held = |sizes: &[usize], owner| -> usize {
        pools().filter(|&pool| claims[pool].owner == owner).map(|pool| sizes[pool]).sum()
    };
    let busiest = |sizes: &[usize]| {
        let moved = pools().filter(|&pool| present[pool] != shares[pool]);
        moved.map(|pool| claims[pool].load / sizes[pool] as f64).fold(0.0, f64::max)
    };
    let wronged = |pool: usize| {
        let owner = claims[pool].owner;
        let (has, due) = (held(present, owner), held(shares, owner));
        has < due && (shares[pool] == claims[pool].wanted || has + 1 < due)
    };
    busiest(present) > 1.1 * busiest(shares)
        || pools().filter(|&pool| shares[pool] > present[pool]).any(wronged)
}
