/* From a point, in attractor widths, to its symbol and predictions. There is a quadtree for the symbol, and one for
 * each four predictions. A leaf has a byte for each: a symbol, with the top bit set if it is not sure. */

#define OWN_TREES (1 + (OWN_HORIZON + 3) / 4)

/* Fill a leaf for each tree, and say whether the point is near the attractor. */
static inline int own_look_up(float x, float y, uint32_t *leaves)
{
    const uint32_t i = (uint32_t)own_clamp(own_fma(x, OWN_GRID_SCALE, OWN_GRID_PAD), 0.0f, OWN_GRID_LAST);
    const uint32_t j = (uint32_t)own_clamp(own_fma(y, OWN_GRID_SCALE, OWN_GRID_PAD), 0.0f, OWN_GRID_LAST);
    const uint32_t cell = i / OWN_SUPPORT_CELL * OWN_SUPPORT_SIDE + j / OWN_SUPPORT_CELL;
    OWN_FOR(tree, OWN_TREES) {
        /* An entry below OWN_LEAVES is a leaf. Any other, less that, is the place of a square's four quarters. */
        uint32_t entry = own_roots[tree], level = OWN_LEVELS;
        while (entry >= OWN_LEAVES) {
            level--;
            entry = own_quarters[entry - OWN_LEAVES + 2u * ((i >> level) & 1u) + ((j >> level) & 1u)];
        }
        leaves[tree] = own_leaves[entry];
    }
    return (own_support[cell / 8u] >> (cell % 8u)) & 1;
}
