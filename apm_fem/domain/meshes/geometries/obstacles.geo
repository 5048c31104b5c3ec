// The rectangle [0, Lx] x [0, Ly], or with disc = 1 the disc inside that square, less round obstacles.
// walls_x = 1 puts walls at x = 0 and Lx, and 0 makes these sides periodic; walls_y likewise.
// Cells have the size h. Within `depth` of a wall they shrink, `grading` times at last.
// By hand: gmsh -2 obstacles.geo -setnumber h 1, and then apm-fem run --mesh obstacles.msh --walls all
SetFactory("OpenCASCADE");
DefineConstant[ Lx = 50, Ly = 50, h = 0.5, disc = 0, walls_x = 0, walls_y = 0, grading = 3, depth = 5 ];
If (!Exists(obstacles))
  obstacles[] = {25, 25, 5}; // x, y and the radius of each. They may overlap, and cut the sides.
EndIf

// Each wall has a field that gives the size of cells: the least, plus a slope times the distance.
least = h / grading; slope = (h - least) / depth;
round[] = {}; // x, y and the radius of each round wall
If (disc)
  Disk(1) = {Lx / 2, Lx / 2, 0, Lx / 2};
  round[] = {Lx / 2, Lx / 2, Lx / 2};
Else
  Rectangle(1) = {0, 0, 0, Lx, Ly};
EndIf
Field[1] = MathEval;
Field[1].F = Sprintf("%.9f + %.9f * Abs(%.9f - Abs(x - %.9f))", walls_x && !disc ? least : h, slope, Lx / 2, Lx / 2);
Field[2] = MathEval;
Field[2].F = Sprintf("%.9f + %.9f * Abs(%.9f - Abs(y - %.9f))", walls_y && !disc ? least : h, slope, Ly / 2, Ly / 2);

holes[] = {};
wraps[] = {!disc && !walls_x, !disc && !walls_y};
For k In {0 : #obstacles[] - 3 : 3}
  For i In {-wraps[0] : wraps[0]}
    For j In {-wraps[1] : wraps[1]}
      x = obstacles[k] + i * Lx; y = obstacles[k + 1] + j * Ly; r = obstacles[k + 2];
      gap = Hypot(Max(Abs(x - Lx / 2) - Lx / 2, 0), Max(Abs(y - Ly / 2) - Ly / 2, 0)) - r;
      If (gap < 0)
        holes[] += #holes[] + 2;
        Disk(#holes[] + 1) = {x, y, 0, r};
      EndIf
      If (gap < depth)
        round[] += {x, y, r};
      EndIf
    EndFor
  EndFor
EndFor
If (#holes[])
  BooleanDifference{ Surface{1}; Delete; }{ Surface{holes[]}; Delete; }
EndIf

fields = 2;
For k In {0 : #round[] - 3 : 3}
  fields += 1; size = Min(least, round[k + 2] / 2);
  Field[fields] = MathEval;
  Field[fields].F = Sprintf("%.9f + %.9f * Abs(Sqrt((x - (%.9f))^2 + (y - (%.9f))^2) - %.9f)",
                            size, (h - size) / depth, round[k], round[k + 1], round[k + 2]);
EndFor
Field[fields + 1] = Min;
Field[fields + 1].FieldsList = {1 : fields};
Background Field = fields + 1;

// Each piece of a periodic side is tied to its translate.
e = 1e-6 * Max(Lx, Ly);
For axis In {0 : 1}
  px = Lx * (axis == 0); py = Ly * (axis == 1);
  pieces[] = Curve In BoundingBox{-e, -e, -e, Lx - px + e, Ly - py + e, e};
  For k In {0 : wraps[axis] * #pieces[] - 1 : 1}
    b[] = BoundingBox Curve{pieces[k]};
    twin[] = Curve In BoundingBox{b[0] + px - e, b[1] + py - e, -e, b[3] + px + e, b[4] + py + e, e};
    Periodic Curve{twin[0]} = {pieces[k]} Translate{px, py, 0};
  EndFor
EndFor

Mesh.MeshSizeMax = h;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.MinimumCurvePoints = 3;
