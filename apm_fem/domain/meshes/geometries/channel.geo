// The rectangle [0, Lx] x [0, Ly] as a channel or a closed box, with a structured mesh.
// walls_x = 1 puts walls at x = 0 and Lx, and 0 makes these sides periodic; walls_y likewise.
// Cells are Lx / Nx by Ly / Ny. Within `depth` of a wall they grow thinner, `grading` times at last.
// By hand: gmsh -2 channel.geo -setnumber walls_x 1, and then apm-fem run --mesh channel.msh --walls all
DefineConstant[ Lx = 50, Ly = 50, Nx = 100, Ny = 100, walls_x = 0, walls_y = 1, grading = 3, depth = 5 ];

// The pieces of the sides along x, then y: their ends, and their numbers and ratios of cells.
lengths[] = {Lx, Ly}; cells[] = {Nx, Ny}; walled[] = {walls_x, walls_y};
For k In {0 : 1}
  ends~{k}[] = {0, lengths[k]}; counts~{k}[] = {cells[k]}; ratios~{k}[] = {1};
  If (walled[k] && grading > 1)
    h = lengths[k] / cells[k];
    n = Ceil(depth * Log(grading) / (h - h / grading));
    ends~{k}[] = {0, depth, lengths[k] - depth, lengths[k]};
    counts~{k}[] = {n, Ceil((lengths[k] - 2 * depth) / h - 1e-9), n};
    ratios~{k}[] = {grading^(1 / n), 1, grading^(-1 / n)};
  EndIf
EndFor
mx = #counts_0[]; my = #counts_1[];

// Points 1x lie along the bottom and 2x along the top, and lines have the number of their start.
For i In {0 : mx}
  Point(10 + i) = {ends_0[i], 0, 0};
  Point(20 + i) = {ends_0[i], Ly, 0};
EndFor
For i In {0 : mx - 1}
  Line(10 + i) = {10 + i, 11 + i};
  Line(20 + i) = {20 + i, 21 + i};
  Transfinite Curve{10 + i, 20 + i} = counts_0[i] + 1 Using Progression ratios_0[i];
EndFor

// Lines 3x run up the left side and 4x up the right.
left[] = {10}; right[] = {10 + mx};
For j In {1 : my - 1 : 1}
  Point(30 + j) = {0, ends_1[j], 0};
  Point(40 + j) = {Lx, ends_1[j], 0};
  left[] += 30 + j; right[] += 40 + j;
EndFor
left[] += 20; right[] += 20 + mx;
For j In {0 : my - 1}
  Line(30 + j) = {left[j], left[j + 1]};
  Line(40 + j) = {right[j], right[j + 1]};
  Transfinite Curve{30 + j, 40 + j} = counts_1[j] + 1 Using Progression ratios_1[j];
EndFor

Curve Loop(1) = {10 : 9 + mx, 40 : 39 + my, -(19 + mx) : -20, -(29 + my) : -30};
Plane Surface(1) = {1};
Transfinite Surface{1} = {10, 10 + mx, 20 + mx, 20} Right;
If (!walls_x)
  Periodic Curve{40 : 39 + my} = {30 : 29 + my} Translate{Lx, 0, 0};
EndIf
If (!walls_y)
  Periodic Curve{20 : 19 + mx} = {10 : 9 + mx} Translate{0, Ly, 0};
EndIf
