function [baseMVAac, baseMVAdc, pol, busdc, convdc, branchdc] = pair_dc
% The DC part of pair_ac.m, in MatACDC's own format. The figures are made up.

baseMVAac = 200;
baseMVAdc = 500;
pol = 1;

% busdc_i busac_i grid Pdc Vdc basekVdc Vdcmax Vdcmin Cdc
busdc = [
    3  0  1  0  1     300  1.1  0.9  0;
    2  7  1  0  1     300  1.1  0.9  0;
    1  2  1  0  1.02  300  1.1  0.9  0;
];

% busdc_i type_dc type_ac P_g Q_g Vtar rtf xtf bf rc xc basekVac Vmmax Vmmin Imax status LossA LossB LossCrec LossCinv
convdc = [
    1  2  1   0  0  1  0.003  0.1  0  0.001  0.15  400  1.1  0.9  1.2  1  1  0.9  3  4;
    2  1  1  80  0  1  0.003  0.1  0  0.001  0.15  200  1.1  0.9  0.9  1  1  0.9  3  4;
];

% fbusdc tbusdc r l c rateA rateB rateC status
branchdc = [
    1  3  0.05  0  0  200  0  0  1;
    3  2  0.02  0  0  200  0  0  1;
];
