!> The maps Y -> H + A'Y (I + GY)^-1 A, in any precision. One takes the solution of a Riccati
!> differential or difference equation over a span of time, and its square over twice that span
!> (Anderson 1978).
module riccati_maps
   use dense_dp, only: identity
   use kinds, only: dp
   use multifold, only: add_matrix, add_transpose, widened
   use multifold_inverse, only: invert_multifold
   use products, only: multifold_product
   use stage_lists, only: stage_data
   use steps, only: riccati_step, take_step
   implicit none
   private
   public :: period_map, exponential_map, exponential_of, longest_step, centre_map, square_map
   public :: image_of

   type, public :: riccati_map
      real(dp), allocatable :: a(:, :, :), g(:, :, :), h(:, :, :)
   end type riccati_map

contains

   !> The steps of one period, as a map of Y - centre. Not `ok` if one of them fails there.
   subroutine period_map(stages, centre, map, ok)
      type(stage_data), intent(in) :: stages
      real(dp), intent(in), contiguous :: centre(:, :, :)
      type(riccati_map), intent(out) :: map
      logical, intent(out) :: ok
      real(dp), allocatable :: y(:, :, :), ab(:, :, :)
      type(riccati_step) :: step
      integer :: k

      map = riccati_map(widened(identity(size(centre, 1)), size(centre, 3)), 0*centre, centre)
      do k = 1, stages%period
         y = map%h
         call take_step(stages, k, y, map%h, step, ok)
         if (.not. ok) return
         ab = multifold_product("NN", map%a, stages%b(:, :, :, min(k, size(stages%b, 4))))
         call add_symmetric(map%g, &
                            multifold_product("NT", multifold_product("NT", ab, step%inverse), ab))
         map%a = multifold_product("NN", map%a, step%loop)
      end do
      call add_matrix(map%h, centre, -1)
   end subroutine period_map

   !> The longest delta at which `exponential_of` has all the digits of so many limbs.
   real(dp) function longest_step(hamiltonian, limbs)
      real(dp), intent(in) :: hamiltonian(:, :)
      integer, intent(in) :: limbs

      longest_step = 0.5_dp**(4*limbs - 3)/max(maxval(sum(abs(hamiltonian), dim=1)), &
                                               sqrt(tiny(1.0_dp)))
   end function longest_step

   !> exp(-H delta), by the diagonal Pade approximant of degree 6, whose coefficients are integers.
   function exponential_of(hamiltonian, delta) result(phi)
      real(dp), intent(in), contiguous :: hamiltonian(:, :, :)
      real(dp), intent(in) :: delta
      real(dp), allocatable :: phi(:, :, :), m(:, :, :), square(:, :, :), even(:, :, :), &
                               odd(:, :, :)
      real(dp), allocatable :: one(:, :)
      logical :: ok

      one = identity(size(hamiltonian, 1))
      m = multifold_product("NN", hamiltonian, widened(-delta*one, 1))
      square = multifold_product("NN", m, m)
      even = &
            plus(multifold_product("NN", square, &
                  plus(multifold_product("NN", square, plus(square, 840)), 75600)), 665280)
      odd = plus(multifold_product("NN", square, widened(42*one, 1)), 10080)
      odd = multifold_product("NN", m, plus(multifold_product("NN", square, odd), 332640))
      call add_matrix(even, odd, -1)
      call invert_multifold(even, ok)
      phi = plus(multifold_product("NN", even, 2*odd), 1)
   end function exponential_of

   !> The map over delta for the Hamiltonian [A, -G; -Q, -A'] (Anderson 1978, equation 9).
   function exponential_map(hamiltonian, delta) result(map)
      real(dp), intent(in), contiguous :: hamiltonian(:, :, :)
      real(dp), intent(in) :: delta
      type(riccati_map) :: map
      real(dp), allocatable :: phi(:, :, :)
      logical :: ok

      phi = exponential_of(hamiltonian, delta)
      associate (n => size(hamiltonian, 1)/2)
         map%a = phi(:n, :n, :)
         call invert_multifold(map%a, ok)
         map%g = 0*map%a
         map%h = 0*map%a
         call add_symmetric(map%g, multifold_product("NN", map%a, phi(:n, n + 1:, :)))
         call add_symmetric(map%h, multifold_product("NN", phi(n + 1:, :n, :), map%a))
      end associate
   end function exponential_map

   !> Overwrites Y with its image. `w` is (I + GY)^-1, and `wa` is that times A.
   subroutine image_of(map, y, ok, w, wa)
      type(riccati_map), intent(in) :: map
      real(dp), intent(inout), contiguous :: y(:, :, :)
      logical, intent(out) :: ok
      real(dp), allocatable, intent(out) :: w(:, :, :), wa(:, :, :)
      real(dp), allocatable :: change(:, :, :)

      w = plus(multifold_product("NN", map%g, y), 1)
      call invert_multifold(w, ok)
      if (.not. ok) return
      wa = multifold_product("NN", w, map%a)
      change = multifold_product("TN", map%a, multifold_product("NN", y, wa))
      y = map%h
      call add_symmetric(y, change)
   end subroutine image_of

   !> Makes it a map of Y - centre.
   subroutine centre_map(map, centre, ok)
      type(riccati_map), intent(inout) :: map
      real(dp), intent(in), contiguous :: centre(:, :, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: y(:, :, :), w(:, :, :), wa(:, :, :), g(:, :, :)

      y = centre
      call image_of(map, y, ok, w, wa)
      if (.not. ok) return
      call add_matrix(y, centre, -1)
      g = 0*y
      call add_symmetric(g, multifold_product("NN", w, map%g))
      map = riccati_map(wa, g, y)
   end subroutine centre_map

   !> Composes the map with itself, unless that is singular.
   subroutine square_map(map, ok)
      type(riccati_map), intent(inout) :: map
      logical, intent(out) :: ok
      real(dp), allocatable :: h(:, :, :), w(:, :, :), wa(:, :, :)

      h = map%h
      call image_of(map, h, ok, w, wa)
      if (.not. ok) return
      w = multifold_product("NN", map%a, multifold_product("NN", w, map%g))
      call add_symmetric(map%g, multifold_product("NT", w, map%a))
      map%a = multifold_product("NN", map%a, wa)
      map%h = h
   end subroutine square_map

   !> C = C + (M + M')/2, for a symmetric C.
   subroutine add_symmetric(c, m)
      real(dp), intent(inout), contiguous :: c(:, :, :)
      real(dp), intent(in), contiguous :: m(:, :, :)

      call add_matrix(c, m)
      c = c/2
      call add_transpose(c)
   end subroutine add_symmetric

   !> M + shift I.
   function plus(m, shift) result(total)
      real(dp), intent(in), contiguous :: m(:, :, :)
      integer, intent(in) :: shift
      real(dp), allocatable :: total(:, :, :)

      total = m
      call add_matrix(total, shift*identity(size(m, 1)))
   end function plus
end module riccati_maps
