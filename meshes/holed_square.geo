// A square with its corner at the origin, and a square hole in its middle.
//   gmsh -2 -setnumber hole 0.3 holed_square.geo

DefineConstant[ side = 1, hole = 0.5, mesh_size = 0.02 ];

If (hole <= 0 || hole >= side)
  Error("hole must be between 0 and side");
  Abort;
EndIf

margins[] = {0, (side - hole) / 2};
For ring In {0:1}
  low = margins[ring];
  high = side - low;
  first = 4 * ring + 1;
  Point(first) = {low, low, 0, mesh_size};
  Point(first + 1) = {high, low, 0, mesh_size};
  Point(first + 2) = {high, high, 0, mesh_size};
  Point(first + 3) = {low, high, 0, mesh_size};
  For i In {0:3}
    Line(first + i) = {first + i, first + (i + 1) % 4};
  EndFor
  Curve Loop(ring + 1) = {first:first + 3};
EndFor
Plane Surface(1) = {1, 2};

Physical Curve("outer") = {1:4};
Physical Curve("hole") = {5:8};
Physical Surface("domain") = {1};
