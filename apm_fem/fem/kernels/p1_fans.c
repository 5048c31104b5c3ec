/* Finds the order in which p1_matrix.c visits the neighbours of a node. */

typedef struct { int nodes; } Fans;

/* List each owned node and then its neighbours in `columns`, so that every triangle lies between
 * two consecutive neighbours, the last and the first included. At a wall there is no triangle.
 *
 * `entries` receives their indices in the sparse pattern, or -1 for a neighbour that comes
 * twice, as on a torus of two cells. `weights` receives two areas for each neighbour: that of
 * the triangle before it, and that of the triangles on both sides. `first` and `next` are
 * scratch, with one item for each node and for each corner of a cell. */
void build_fans(const Fans *fans, const int *row_of, int cells, const int *corners, const double *areas,
                 const int *pattern_starts, const int *pattern, int *first, int *next, int *starts,
                 int *columns, int *entries, double *weights) {
#define AHEAD(corner, steps) corners[(corner) / 3 * 3 + ((corner) + (steps)) % 3]
    const int nodes = fans->nodes;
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
            if (e == own + 1 || *link < 0) { /* Begin a new fan, at a wall if there is one. */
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
            entries[step] = is_new ? place : -1;
            if (step == own) continue;
            weights[2 * step + 1] = weights[2 * step] + weights[2 * (step + 1 < e ? step + 1 : own + 1)];
            weights[2 * own + 1] += weights[2 * step + 1];
        }
    }
}
