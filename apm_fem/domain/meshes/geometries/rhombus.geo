// The periodic 60-degree rhombus of side L, with N cells along each side. With H = L sqrt(3) / 2:
//   shifted = 1: periods (L, 0) and (0, H), the paper's gluing. N must be even.
//   shifted = 0: periods (L, 0) and (L / 2, H), the plain gluing.
// By hand: gmsh -2 rhombus.geo -setnumber N 40 -setnumber shifted 0
DefineConstant[ L = 50, N = 100, shifted = 1, structured = 1 ];

h = L / N;
H = L * Sqrt(3) / 2;
// Bottom and top are cut in two, so that the parts can be glued crosswise.
n = Floor(N / 2);
Point(1) = {0, 0, 0, h};
Point(2) = {n * h, 0, 0, h};
Point(3) = {L, 0, 0, h};
Point(4) = {3 * L / 2, H, 0, h};
Point(5) = {L / 2 + n * h, H, 0, h};
Point(6) = {L / 2, H, 0, h};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {5, 4};
Line(5) = {6, 5};
Line(6) = {1, 6};
Curve Loop(1) = {1, 2, 3, -4, -5, -6};
Plane Surface(1) = {1};

Transfinite Curve{1, 5} = n + 1;
Transfinite Curve{2, 4} = N - n + 1;
Transfinite Curve{3, 6} = N + 1;
Periodic Curve{3} = {6} Translate{L, 0, 0};
If (shifted)
  Periodic Curve{5} = {2} Translate{0, H, 0};
  Periodic Curve{4} = {1} Translate{L, H, 0};
Else
  Periodic Curve{5} = {1} Translate{L / 2, H, 0};
  Periodic Curve{4} = {2} Translate{L / 2, H, 0};
EndIf
If (structured)
  Transfinite Surface{1} = {1, 3, 4, 6} Left; // equilateral triangles
Else
  Mesh.Algorithm = 5; // Delaunay: the frontal default rebuilds the regular lattice
EndIf
