// Two square lobes joined by a neck. x = 0 is the middle of the neck, and y runs from 0 to side.
//   gmsh -2 -setnumber neck_width 0.2 dumbbell.geo

DefineConstant[ side = 1, neck_length = 1, neck_width = 0.1, mesh_size = 0.02 ];

If (neck_length <= 0 || neck_width <= 0 || neck_width >= side)
  Error("neck_length must be above 0, and neck_width between 0 and side");
  Abort;
EndIf

near = neck_length / 2;
far = near + side;
low = (side - neck_width) / 2;
high = (side + neck_width) / 2;

// Anticlockwise: the right lobe's six corners, and then the left lobe's.
xs[] = {near, near, far, far, near, near, -near, -near, -far, -far, -near, -near};
ys[] = {low, 0, 0, side, side, high, high, side, side, 0, 0, low};
For i In {1:12}
  Point(i) = {xs[i - 1], ys[i - 1], 0, mesh_size};
EndFor
For i In {1:12}
  Line(i) = {i, i % 12 + 1};
EndFor
Line(13) = {6, 1};
Line(14) = {12, 7};

Curve Loop(1) = {7:11, 14};
Curve Loop(2) = {12, -13, 6, -14};
Curve Loop(3) = {1:5, 13};
For i In {1:3}
  Plane Surface(i) = {i};
EndFor

Physical Curve("outer") = {1:12};
Physical Surface("left_lobe") = {1};
Physical Surface("neck") = {2};
Physical Surface("right_lobe") = {3};
