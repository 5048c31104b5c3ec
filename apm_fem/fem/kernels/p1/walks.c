/* The order in which matrix.c visits the neighbours of a node. */

typedef struct { int nodes; } Patch;

/* For each owned node, list its neighbours so that each triangle lies between two that follow each
 * other, the last and the first included. At a wall there is no triangle. `sources` gets their places
 * in the sparse pattern, or -1 for one that comes twice, as on a torus of two cells.
 * `first` and `next` are scratch, for each node and each corner of a cell. */
void walk_around(const Patch *patch, const int *row_of, int cells, const int *corners, const double *areas,
                 const int *pattern_starts, const int *pattern, int *first, int *next, int *starts,
                 int *columns, int *sources, double *weights) {
#define AHEAD(corner, steps) corners[(corner) / 3 * 3 + ((corner) + (steps)) % 3]
    const int nodes = patch->nodes;
    for (int i = 0; i < nodes; i++) first[i] = -1;
    for (int corner = 0; corner < 3 * cells; corner++)
        next[corner] = first[corners[corner]], first[corners[corner]] = corner;
    int e = 0;
    for (int i = 0; i < nodes; starts[++i] = e) {
        if (row_of[i] < 0) continue;
        const int own = e;
        columns[e++] = i;
        while (first[i] >= 0) {
            int *link = first + i;
            if (e > own + 1)
                while (*link >= 0 && AHEAD(*link, 1) != columns[e - 1]) link = next + *link;
            if (e == own + 1 || *link < 0) { /* A new fan, begun at a wall if there is one. */
                for (link = first + i; next[*link] >= 0; link = next + *link) {
                    int before = first[i];
                    while (before >= 0 && AHEAD(before, 2) != AHEAD(*link, 1)) before = next[before];
                    if (before < 0) break;
                }
                columns[e++] = AHEAD(*link, 1);
            }
            const int corner = *link, closes = next[corner] < 0 && link == first + i;
            const int step = closes && AHEAD(corner, 2) == columns[own + 1] ? own + 1 : e++;
            *link = next[corner];
            columns[step] = AHEAD(corner, 2), weights[2 * step] = areas[corner / 3];
        }
        for (int step = own; step < e; step++) {
            int place = pattern_starts[i], is_new = 1;
            while (pattern[place] != columns[step]) place++;
            for (int earlier = own; earlier < step; earlier++) is_new &= columns[earlier] != columns[step];
            sources[step] = is_new ? place : -1;
            if (step == own) continue;
            weights[2 * step + 1] = weights[2 * step] + weights[2 * (step + 1 < e ? step + 1 : own + 1)];
            weights[2 * own + 1] += weights[2 * step + 1];
        }
    }
}
