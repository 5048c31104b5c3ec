// The periodic rectangle [0, Lx] x [0, Ly], with Nx by Ny cells along its sides.
// By hand: gmsh -2 rectangle.geo -setnumber Nx 40 -setnumber Ny 40 -setnumber structured 0
DefineConstant[ Lx = 50, Ly = 50, Nx = 100, Ny = 100, structured = 1 ];

h = Min(Lx / Nx, Ly / Ny);
Point(1) = {0, 0, 0, h};
Point(2) = {Lx, 0, 0, h};
Point(3) = {Lx, Ly, 0, h};
Point(4) = {0, Ly, 0, h};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {4, 3};
Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4};
Plane Surface(1) = {1};

Transfinite Curve{1, 3} = Nx + 1;
Transfinite Curve{2, 4} = Ny + 1;
Periodic Curve{2} = {4} Translate{Lx, 0, 0};
Periodic Curve{3} = {1} Translate{0, Ly, 0};
If (structured)
  Transfinite Surface{1} = {1, 2, 3, 4} Right;
Else
  Mesh.Algorithm = 5; // Delaunay: the frontal default rebuilds a nearly regular lattice
EndIf
